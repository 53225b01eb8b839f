// The share page: live swarm counts, a change of quality that keeps one's place, and a video that
// appears when it is ready.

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
  // If an earlier change is still loading, the place to go back to is the one that it noted.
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

// After one source has failed, the browser takes a moment to try the next.
for (const name of ["error", "loadedmetadata"]) preview.addEventListener(name, () => setTimeout(showIfUnplayable, 100), { capture: true });
setTimeout(showIfUnplayable, 100);

poll(1500, async () => {
  if (!preview.querySelector("[data-busy]")) return false;
  // Someone who is watching the original is left to it.
  if (preview.querySelector("video")?.played.length) return void preview.querySelector("[data-busy]")?.remove();
  await refresh();
});

poll(4000, async () => {
  const counts = await api("GET", swarm.dataset.source ?? "");
  for (const figure of swarm.querySelectorAll("dd")) figure.textContent = counts[figure.dataset.count ?? ""];
});
