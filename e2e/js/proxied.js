// Checks that two things work through an HTTPS reverse proxy: a request signed with a NIP-98 token
// from nostr-tools, and an announce to the WebSocket tracker.
import { once } from "node:events";
import { getToken } from "nostr-tools/nip98";
import { finalizeEvent, generateSecretKey, getPublicKey } from "nostr-tools/pure";
import WebSocket from "ws";
import { finish, params } from "./caller.js";

const [key, url] = [generateSecretKey(), `${params.url}/api/users/me?a=b%20c`];
const Authorization = await getToken(url, "GET", (event) => finalizeEvent(event, key), true);
const me = await (await fetch(url, { headers: { Authorization } })).json();

const socket = new WebSocket(params.tracker);
await once(socket, "open");
const info_hash = Buffer.from(params.infohash, "hex").toString("latin1");
socket.send(JSON.stringify({ action: "announce", info_hash, peer_id: "x".repeat(20), left: 1, offers: [] }));
const [answer] = await once(socket, "message");
finish({ isMe: me.pubkey === getPublicKey(key), leechers: JSON.parse(answer).incomplete });
