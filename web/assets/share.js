// The share page: live swarm counts, a change of quality that keeps one's place, and a video that
// appears when it is ready.

import "./lib/copy.js";
import { api } from "./lib/api.js";
import { find, onClick } from "./lib/dom.js";
import { keepUp, refresh } from "./lib/live.js";

const preview = find("#preview", HTMLElement);
const swarm = find("#swarm", HTMLElement);

function showIfUnplayable() {
  const player = preview.querySelector("video, audio");
  const image = preview.querySelector("img");
  const hasFailed = (player instanceof HTMLMediaElement && player.error) || (image?.complete && !image.naturalWidth);
  find("#unplayable", HTMLElement).hidden = !hasFailed || preview.querySelector("[data-busy]") !== null;
}

onClick(".quality a", (choice) => {
  const video = find("video", HTMLVideoElement);
  const { currentTime, paused, playbackRate } = video;
  video.src = choice.dataset.source ?? "";
  Object.assign(video, { currentTime, playbackRate });
  // A second change cuts the first one's start short, which is no failure.
  if (!paused) video.play().catch(showIfUnplayable);
  preview.querySelector("[aria-current]")?.removeAttribute("aria-current");
  choice.setAttribute("aria-current", "true");
  history.replaceState(null, "", choice.getAttribute("href"));
});

preview.addEventListener("error", showIfUnplayable, { capture: true });
showIfUnplayable();

keepUp(1500, async () => {
  if (!preview.querySelector("[data-busy]")) return false;
  // Someone who is watching the original is left to it.
  if (preview.querySelector("video")?.played.length) return void preview.querySelector("[data-busy]")?.remove();
  await refresh();
  showIfUnplayable();
});

keepUp(4000, async () => {
  const counts = await api("GET", swarm.dataset.source ?? "");
  for (const figure of swarm.querySelectorAll("dd")) figure.textContent = counts[figure.dataset.count ?? ""];
});
