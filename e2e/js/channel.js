// Checks channel manifests with Node's own Ed25519 implementation.
//
// "sign URL" publishes two manifests, the second with a lower sequence number, and prints the first
// manifest, its broadcast, and the gateway's refusal of the second.
//
// "verify JSON" prints whether a manifest's signature is valid.
import { createPublicKey, generateKeyPairSync, sign, verify } from "node:crypto";
import { once } from "node:events";
import stringify from "fast-json-stable-stringify";
import WebSocket from "ws";

async function publishTwo(url) {
  const keys = generateKeyPairSync("ed25519");
  const publicKey = Buffer.from(keys.publicKey.export({ format: "jwk" }).x, "base64url").toString("hex");
  const manifest = (sequence) => {
    const collections = [
      { title: 'Été 報告 🌱 "\u2028\u007f\u0001\\/', items: ["magnet:?xt=urn:btih:ab&dn=é"], "～": 0.1, "😀": 1e21 },
    ];
    const fields = { timestamp: Date.now(), sequence, publicKey, collections };
    return { ...fields, signature: sign(null, Buffer.from(stringify(fields)), keys.privateKey).toString("hex") };
  };
  const [subscriber, publisher] = [new WebSocket(url), new WebSocket(url)];
  await Promise.all([once(subscriber, "open"), once(publisher, "open")]);
  const next = async (socket) => JSON.parse((await once(socket, "message"))[0]);

  const sent = manifest(7);
  const replies = Promise.all([next(subscriber), next(publisher)]);
  subscriber.send(JSON.stringify({ action: "subscribe", key: publicKey }));
  publisher.send(JSON.stringify({ action: "publish", manifest: sent }));
  publisher.send(JSON.stringify({ action: "publish", manifest: manifest(6) }));
  const [broadcast, refusal] = await replies;
  subscriber.close();
  publisher.close();
  return { sent, broadcast, refusal };
}

function hasValidSignature({ signature, ...fields }) {
  const key = { kty: "OKP", crv: "Ed25519", x: Buffer.from(fields.publicKey, "hex").toString("base64url") };
  return verify(null, Buffer.from(stringify(fields)), createPublicKey({ key, format: "jwk" }), Buffer.from(signature, "hex"));
}

const [action, argument] = process.argv.slice(2);
console.log(JSON.stringify(action === "sign" ? await publishTwo(argument) : hasValidSignature(JSON.parse(argument))));
