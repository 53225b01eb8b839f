// Sends a JPEG to /media with blossom-client-sdk, and prints the descriptor.
import { readFileSync } from "node:fs";
import { Actions, createUploadAuth } from "blossom-client-sdk";
import { finalizeEvent, generateSecretKey } from "nostr-tools/pure";

const [server, path] = process.argv.slice(2);
const key = generateSecretKey();
const onAuth = (_, hash, type) => createUploadAuth(async (draft) => finalizeEvent(draft, key), hash, { type });
const blob = new Blob([readFileSync(path)], { type: "image/jpeg" });
console.log(JSON.stringify(await Actions.uploadMedia(server, blob, { onAuth })));
