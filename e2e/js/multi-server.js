// Uploads one blob to several servers with blossom-client-sdk. Prints the blob descriptors, and the
// URL and status of each PUT request that was not answered with 401.
import { Actions, createUploadAuth } from "blossom-client-sdk";
import { generateSecretKey } from "nostr-tools/pure";
import { PlainKeySigner } from "nostr-tools/signer";

const [text, ...servers] = process.argv.slice(2);
const signer = new PlainKeySigner(generateSecretKey());
const puts = [];
const plainFetch = globalThis.fetch;
globalThis.fetch = async (url, options) => {
  const response = await plainFetch(url, options);
  if (options?.method === "PUT" && response.status !== 401) puts.push([String(url), response.status]);
  return response;
};

const results = await Actions.multiServerUpload(servers, new Blob([text.repeat(500_000)], { type: "text/csv" }), {
  onAuth: (_server, hash) => createUploadAuth((draft) => signer.signEvent(draft), hash),
  onError: (server, _hash, _blob, error) => puts.push([server, String(error)]),
  mirrorTimeout: 60_000,
});
console.log(JSON.stringify({ puts, blobs: [...results.values()] }));
