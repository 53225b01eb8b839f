// Prints an author's events from a Nostr relay. Each event gets a `genuine` field, which says
// whether nostr-tools accepts the event's signature.
import { verifyEvent } from "nostr-tools/pure";
import { Relay, useWebSocketImplementation } from "nostr-tools/relay";
import WebSocket from "ws";

useWebSocketImplementation(WebSocket);
const [url, author] = process.argv.slice(2);
const relay = await Relay.connect(url);
const events = [];
await new Promise((oneose) => relay.subscribe([{ authors: [author] }], { onevent: (event) => events.push(event), oneose }));
relay.close();
console.log(JSON.stringify(events.map((event) => ({ ...event, genuine: verifyEvent(JSON.parse(JSON.stringify(event))) }))));
