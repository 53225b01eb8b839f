// The share page of a file or folder. This script keeps the swarm's peer counts up to date,
// switches video quality without losing the playback position, and shows a video once its
// conversion is done.

import "./lib/copy.js";
import { api } from "./lib/api.js";
import { find, onClick } from "./lib/dom.js";
import { poll, refresh } from "./lib/live.js";

const preview = find("#preview", HTMLElement);
const swarm = find("#swarm", HTMLElement);

function showIfUnplayable() {
  const player = preview.querySelector("video, audio");
  const image = preview.querySelector("img");
  const hasPlayerFailed = player instanceof HTMLMediaElement && (player.error || (player.networkState === player.NETWORK_NO_SOURCE && player.currentSrc));
  const hasFailed = hasPlayerFailed || (image?.complete && !image.naturalWidth);
  find("#unplayable", HTMLElement).hidden = !hasFailed || preview.querySelector("[data-busy]") !== null;
}

onClick(".quality a", (choice) => {
  const video = find("video", HTMLVideoElement);
  const { currentTime, paused, playbackRate } = video;
  // If an earlier quality change is still loading, keep its handler: that handler has the real
  // playback position, and the video's own position has been reset since.
  video.onloadedmetadata ??= () => {
    Object.assign(video, { currentTime, playbackRate, onloadedmetadata: null });
    if (!paused) video.play().catch(showIfUnplayable);
  };
  video.replaceChildren(document.importNode(find("template", HTMLTemplateElement, choice).content, true));
  video.load();
  preview.querySelector("[aria-current]")?.removeAttribute("aria-current");
  choice.setAttribute("aria-current", "true");
  history.replaceState(null, "", choice.getAttribute("href"));
});

// Wait briefly before checking for failure. When one <source> fails, the browser takes a moment to
// try the next.
for (const name of ["error", "loadedmetadata"]) preview.addEventListener(name, () => setTimeout(showIfUnplayable, 100), { capture: true });
setTimeout(showIfUnplayable, 100);

poll(1500, async () => {
  if (!preview.querySelector("[data-busy]")) return false;
  // If the visitor has started playing the original video, do not interrupt playback by swapping in
  // the converted video.
  if (preview.querySelector("video")?.played.length) return void preview.querySelector("[data-busy]")?.remove();
  await refresh();
});

poll(4000, async () => {
  const counts = await api("GET", swarm.dataset.source ?? "");
  for (const figure of swarm.querySelectorAll("dd")) figure.textContent = counts[figure.dataset.count ?? ""];
});
