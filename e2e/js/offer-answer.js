// Tests WebRTC signalling through the WebSocket tracker. Peers A and B join a swarm, B sends an
// offer, and A sends an answer. Prints what each peer received.
import { once } from "node:events";
import WebSocket from "ws";

const [url, infohash] = process.argv.slice(2);
const binary = (hex) => Buffer.from(hex, "hex").toString("latin1");

async function join(name) {
  const socket = new WebSocket(url);
  await once(socket, "open");
  const identity = { action: "announce", info_hash: binary(infohash), peer_id: name.repeat(20) };
  return {
    socket,
    send: (fields) => socket.send(JSON.stringify({ ...identity, ...fields })),
    receive: (field) =>
      new Promise((resolve) =>
        socket.on("message", (text) => field in JSON.parse(text) && resolve(JSON.parse(text))),
      ),
  };
}

const [a, b] = [await join("A"), await join("B")];
const [joined, offered, answered] = [a.receive("interval"), a.receive("offer"), b.receive("answer")];
a.send({ event: "started", left: 1 });
await joined;
b.send({ left: 1, offers: [{ offer_id: binary("ff".repeat(20)), offer: { type: "offer", sdp: "an offer" } }] });
const offer = await offered;
a.send({ to_peer_id: offer.peer_id, offer_id: offer.offer_id, answer: { type: "answer", sdp: "an answer" } });
const answer = await answered;

console.log(
  JSON.stringify({
    offer: offer.offer.sdp,
    offer_from: offer.peer_id[0],
    answer: answer.answer.sdp,
    answer_from: answer.peer_id[0],
  }),
);
a.socket.close();
b.socket.close();
