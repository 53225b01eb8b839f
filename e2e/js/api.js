// Makes one signed request under /api, always with the same key, and prints the reply.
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
