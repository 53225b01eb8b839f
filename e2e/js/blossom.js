// Uploads, lists (page by page), downloads and deletes blobs with the Blossom library that is named
// on the command line. Prints the results as JSON.
import { createHash } from "node:crypto";
import * as sdk from "blossom-client-sdk";
import * as tools from "nostr-tools/nipb7";
import { getToken } from "nostr-tools/nip98";
import { generateSecretKey } from "nostr-tools/pure";
import { PlainKeySigner } from "nostr-tools/signer";

const [library, server] = process.argv.slice(2);
const signer = new PlainKeySigner(generateSecretKey());
const sign = (draft) => signer.signEvent(draft);
const pubkey = await signer.getPublicKey();
const scope = { servers: [server], message: "Téléverser 報告 🌱" };

const viaFunctions = (actions, tokens, auth) => ({
  upload: (blob) =>
    actions.uploadBlob(server, blob, { auth, onAuth: (_, hash) => tokens.createUploadAuth(sign, hash, scope) }),
  pages: async () =>
    actions.iterateBlobs(server, pubkey, { limit: 2, auth, onAuth: () => tokens.createListAuth(sign, scope) }),
  download: async (hash) => (await actions.downloadBlob(server, hash)).arrayBuffer(),
  remove: (hash) =>
    actions.deleteBlob(server, hash, { auth, onAuth: () => tokens.createDeleteAuth(sign, hash, scope) }),
  has: (hash) => actions.hasBlob(server, hash),
});

const viaClass = (client) => ({
  upload: (blob) => client.uploadBlob(blob),
  pages: async () => [await client.list()],
  download: (hash) => client.download(hash),
  remove: (hash) => client.delete(hash),
  has: (hash) => client.check(hash).then(() => true, () => false),
});

const client = {
  // With `auth` undefined, the SDK first sends each request unsigned, and signs it after a 401.
  "blossom-client-sdk": viaFunctions(sdk.Actions, sdk, undefined),
  "nostr-tools": viaFunctions(tools, tools, true),
  "nostr-tools-class": viaClass(new tools.BlossomClient(server, signer)),
}[library];

const sha256 = (bytes) => createHash("sha256").update(Buffer.from(bytes)).digest("hex");
const seen = { sent: [], uploaded: [], pages: [], downloaded: [], present: [], afterwards: [] };

for (const size of [0, 1, 1000, 3_000_000, 70_000]) {
  const bytes = Buffer.alloc(size, `${size} `);
  seen.sent.push(sha256(bytes));
  seen.uploaded.push((await client.upload(new Blob([bytes], { type: "text/plain" }))).sha256);
}
for await (const page of await client.pages()) {
  seen.pages.push(page.map((blob) => blob.sha256));
}

const url = `${server}/api/users/me/files/${seen.sent[1]}`;
const edit = { name: "renamed é.txt" };
const headers = { authorization: await getToken(url, "patch", sign, true, edit) };
seen.renamed = (await (await fetch(url, { method: "PATCH", headers, body: JSON.stringify(edit) })).json()).name;

for (const hash of seen.sent) {
  seen.downloaded.push(sha256(await client.download(hash)));
  seen.present.push(await client.has(hash));
  await client.remove(hash);
  seen.afterwards.push(await client.has(hash));
}
console.log(JSON.stringify(seen));
