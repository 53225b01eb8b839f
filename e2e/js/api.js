// Sends one API request, signed with a NIP-98 token, and prints the response body. Every run uses
// the same key, so that all runs act as the same user.
import { readFile } from "node:fs/promises";
import { getToken } from "nostr-tools/nip98";
import { finalizeEvent } from "nostr-tools/pure";

const [method, url, body] = process.argv.slice(2);
const authorization = await getToken(url, method, (draft) => finalizeEvent(draft, new Uint8Array(32).fill(1)), true);
const response = await fetch(url, {
  method,
  headers: { authorization },
  body: body?.startsWith("/") ? await readFile(body) : body,
});
console.log(await response.text());
