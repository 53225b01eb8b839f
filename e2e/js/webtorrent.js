// Downloads a magnet link with WebTorrent in Chromium, from a page whose origin differs from the
// gateway's. Prints the SHA-256 of each file.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { inChromium } from "./browser.js";

const library = readFileSync(new URL("../node_modules/webtorrent/dist/webtorrent.min.js", import.meta.url));
const site = createServer((request, response) => {
  const isScript = request.url.endsWith(".js");
  response.setHeader("content-type", isScript ? "text/javascript" : "text/html");
  response.end(isScript ? library : "<title>WebTorrent</title>");
}).listen(0, "127.0.0.1");
await once(site, "listening");

async function download(magnet) {
  const { default: WebTorrent } = await import("/webtorrent.js");
  const client = new WebTorrent({ tracker: { rtcConfig: { iceServers: [] } }, dht: false, lsd: false });
  const torrent = client.add(magnet);
  const event = (name) => new Promise((resolve, reject) => torrent.once(name, resolve).once("error", reject));
  const answered = new Promise((resolve) => torrent.once("trackerAnnounce", resolve));
  await Promise.all([event("done"), answered]);
  const hashes = {};
  for (const file of torrent.files) {
    const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", await file.arrayBuffer()));
    hashes[file.path] = [...digest].map((byte) => byte.toString(16).padStart(2, "0")).join("");
  }
  return hashes;
}

await inChromium(async (page) => {
  await page.goto(`http://127.0.0.1:${site.address().port}/`);
  return page.evaluate(download, process.argv[2]);
});
site.close();
