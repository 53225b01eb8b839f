// Uploads a file with tus-js-client. At 60%, asks the test to restart the gateway or its database.
// Returns the file's SHA-256 and the method and offset of every request.
import { createReadStream } from "node:fs";
import { getToken } from "nostr-tools/nip98";
import { finalizeEvent, generateSecretKey } from "nostr-tools/pure";
import { Upload } from "tus-js-client";
import { askTestTo, finish, params } from "./caller.js";

const key = generateSecretKey();
const requests = [];
let restarting;
new Upload(createReadStream(params.file), {
  endpoint: `${params.url}/api/uploads`,
  metadata: { filename: "fïlm.bin", filetype: "application/x-test" },
  chunkSize: params.chunkSize ?? Infinity,
  retryDelays: Array(100).fill(300),
  async onBeforeRequest(request) {
    requests.push([request.getMethod(), Number(request.getHeader("Upload-Offset") ?? 0)]);
    request.setHeader("Authorization", await getToken(request.getURL(), request.getMethod(), (event) => finalizeEvent(event, key), true));
  },
  onProgress(sent, total) {
    if (sent > 0.6 * total) restarting ??= askTestTo("restart");
  },
  onSuccess: ({ lastResponse }) => finish({ sha256: lastResponse.getHeader("x-sha-256"), requests }),
  onError(error) {
    console.error(error);
    process.exit(1);
  },
}).start();
