// Plays a video URL in Chromium, using hls.js for an HLS playlist, and then seeks to near the end.
// Prints the picture's colour before and after the seek, the duration, and the HLS resolutions.
import { fileURLToPath } from "node:url";
import { inChromium } from "./browser.js";

async function play(url) {
  const video = document.body.appendChild(document.createElement("video"));
  video.muted = true;
  video.crossOrigin = "anonymous";
  const event = (name) =>
    new Promise((resolve, reject) => {
      video.addEventListener(name, resolve, { once: true });
      video.addEventListener("error", () => reject(new Error(video.error.message)));
    });
  const colour = () => {
    const canvas = new OffscreenCanvas(1, 1).getContext("2d");
    canvas.drawImage(video, 0, 0, 1, 1);
    return [...canvas.getImageData(0, 0, 1, 1).data.slice(0, 3)];
  };

  let hls;
  if (url.endsWith(".m3u8")) {
    hls = new window.Hls();
    hls.loadSource(url);
    hls.attachMedia(video);
  } else {
    video.src = url;
  }
  await event("loadeddata");
  await video.play();
  while (video.currentTime < 0.3) await event("timeupdate");
  const early = colour();
  video.currentTime = video.duration - 1;
  await event("ended");
  return { early, late: colour(), duration: video.duration, rungs: hls?.levels.map((level) => level.height) };
}

await inChromium(async (page) => {
  const [url] = process.argv.slice(2);
  await page.goto(new URL("/scrape", url).href);
  await page.addScriptTag({ path: fileURLToPath(new URL("../node_modules/hls.js/dist/hls.min.js", import.meta.url)) });
  return page.evaluate(play, url);
});
