// The card that displays one upload: its progress while it runs, and its links once it has
// finished.

import { account, api, RequestError, sleep } from "../lib/api.js";
import { cloneTemplate, errorMessage, find, showError, toast } from "../lib/dom.js";
import { formatCount, formatSize, formatTimeLeft } from "../lib/words.js";

/** The displayed upload speed is averaged over this many milliseconds. */
const SPEED_WINDOW = 6000;

/** @typedef {import("./job.js").UploadJob} UploadJob */

/** @type {Record<string, string>} */
const TOGGLE_LABELS = { waiting: "Pause", sending: "Pause", offline: "Pause", paused: "Resume", failed: "Try again", interrupted: "Choose again" };

/**
 * Returns only the path of a URL. The gateway's links use its public URL, but the page may have
 * been opened at another address, and a page may load resources only from its own origin.
 * @param {string} url
 */
const pathOf = (url) => new URL(url).pathname;

export class UploadCard {
  element = cloneTemplate("#card");
  /** @type {{time: number, bytes: number}[]} */
  #speedSamples = [];

  /**
   * @param {UploadJob} job
   * @param {() => void} chooseAgain
   */
  constructor(job, chooseAgain) {
    this.job = job;
    const { name, isFolder } = job.entry;
    find(".name", HTMLElement, this.element).textContent = name;
    this.#part("progress").setAttribute("aria-label", `Upload of ${name}`);
    this.#setIcon(isFolder ? "folder" : "file");
    this.#part("cancel").onclick = () => job.cancel();
    this.#part("toggle").onclick = () => {
      if (job.state === "interrupted") chooseAgain();
      else if (job.isRunning) job.pause();
      else job.resume();
    };
    const visibilitySelect = find("select", HTMLSelectElement, this.element);
    visibilitySelect.setAttribute("aria-label", `Who can find ${name}`);
    visibilitySelect.onchange = () =>
      job.changeVisibility(visibilitySelect.value).catch((error) => {
        visibilitySelect.value = job.entry.visibility;
        toast(errorMessage(error));
      });
    job.addEventListener("change", () => this.#draw());
    this.#draw();
  }

  /** @param {string} name */
  #part(name) {
    return find(`[data-part=${name}]`, HTMLElement, this.element);
  }

  /** @param {string} name */
  #setIcon(name) {
    find(".thumb use", SVGElement, this.element).setAttribute("href", `#i-${name}`);
  }

  #draw() {
    const { state, entry, error } = this.job;
    const focused = document.activeElement;
    const isNew = this.element.dataset.state !== state;
    this.element.dataset.state = state;
    const visibilitySelect = find("select", HTMLSelectElement, this.element);
    if (visibilitySelect.dataset.shown !== entry.visibility) visibilitySelect.value = visibilitySelect.dataset.shown = entry.visibility;
    visibilitySelect.classList.toggle("public", entry.visibility === "public");
    visibilitySelect.disabled = state === "finishing" || (state === "done" && !account);
    this.#part("state").textContent = this.#statusText();
    if (state === "finishing") this.#part("progress").removeAttribute("value");
    else this.#part("progress").setAttribute("value", String(entry.sent / (entry.size || 1)));
    const remark = this.#part("remark");
    remark.hidden = state !== "done" || !this.job.remark;
    find("span", HTMLElement, remark).textContent = this.job.remark;
    if (!isNew) return;

    this.#speedSamples = [];
    const toggle = this.#part("toggle");
    toggle.hidden = !(state in TOGGLE_LABELS);
    toggle.textContent = TOGGLE_LABELS[state] ?? "";
    toggle.setAttribute("aria-label", `${toggle.textContent}: ${entry.name}`);
    const dismissal = state === "done" ? "Forget" : "Cancel";
    this.#part("cancel").setAttribute("aria-label", `${dismissal} ${entry.name}`);
    this.#part("cancel").title = dismissal;
    this.#part("cancel").hidden = state === "finishing" || (state === "done" && account !== "");
    this.#part("progress").hidden = state === "done" || (state === "failed" && entry.sent === 0);
    showError(this.element, error);
    if (error) toast(`${entry.name} failed. ${errorMessage(error)}`, { unseen: true });
    if (state === "done") this.#showResult();
    if (this.element.contains(focused) && focused?.closest("[hidden], :disabled")) this.element.focus();
  }

  #statusText() {
    const { state, entry, files } = this.job;
    const amountSent = `${formatSize(entry.sent)} of ${formatSize(entry.size)}`;
    switch (state) {
      case "waiting":
        return `Waiting · ${formatSize(entry.size)}`;
      case "sending":
        return [...(entry.isFolder ? [`${files[0].toLocaleString("en")} of ${formatCount(files[1], "file")}`] : []), amountSent, ...this.#speedAndTimeLeft()].join(" · ");
      case "offline":
        return `Connection lost. Trying again… · ${amountSent}`;
      case "finishing":
        return "Finishing…";
      case "paused":
        return `Paused · ${amountSent}`;
      case "interrupted":
        return `Stopped at ${amountSent}. Choose or drop the same ${entry.isFolder ? "folder" : "file"} to go on.`;
      case "done":
        return `Uploaded · ${entry.isFolder ? `${formatCount(entry.result.file_count, "file")} · ` : ""}${formatSize(entry.size)}`;
      default:
        return entry.sent ? `Stopped at ${amountSent}` : formatSize(entry.size);
    }
  }

  #speedAndTimeLeft() {
    const now = { time: performance.now(), bytes: this.job.bytesTransferred };
    this.#speedSamples.push(now);
    while (this.#speedSamples.length > 2 && now.time - this.#speedSamples[1].time > SPEED_WINDOW) this.#speedSamples.shift();
    const [then] = this.#speedSamples;
    const speed = (1000 * (now.bytes - then.bytes)) / (now.time - then.time);
    if (now.time - then.time < 500 || !(speed > 0)) return [];
    return [`${formatSize(speed)}/s`, formatTimeLeft((this.job.entry.size - this.job.entry.sent) / speed)];
  }

  #showResult() {
    const { name, page, url, magnet, torrent, thumb, type, stream, sha256 } = this.job.entry.result;
    find(".name", HTMLElement, this.element).textContent = name;
    // An empty file has only a download URL: no share page, no magnet link and no .torrent.
    const links = [page ?? url, magnet, torrent];
    this.element.querySelectorAll("input").forEach((field, index) => {
      field.value = links[index] ?? "";
      field.closest(".copyable")?.toggleAttribute("hidden", !links[index]);
    });
    const qr = find(".qr", HTMLImageElement, this.element);
    if (page) qr.src = `${pathOf(page)}/qr.svg`;
    qr.hidden = !page;
    this.#part("open").setAttribute("href", pathOf(page ?? url));
    this.#part("open").setAttribute("aria-label", `Open ${name}`);
    this.#part("open").hidden = this.#part("result").hidden = false;
    const [kind] = type?.match(/^(audio|image|text|video)/) ?? [];
    if (kind) this.#setIcon(kind);
    if (thumb) this.#showThumbnail(thumb);
    if (this.job.source) toast(this.job.remark || `${name} is uploaded`, { unseen: true });
    if (stream && account) this.#followConversion(sha256);
  }

  /** @param {string} url */
  #showThumbnail(url) {
    const frame = find(".thumb", HTMLElement, this.element);
    if (!frame.querySelector("img")) frame.append(Object.assign(new Image(), { src: pathOf(url), alt: "" }));
  }

  /** @param {string} sha256 */
  async #followConversion(sha256) {
    const line = this.#part("converting");
    const [words, bar] = [find("span", HTMLElement, line), find("progress", HTMLElement, line)];
    for (; ; await sleep(1000)) {
      const job = await api("GET", `/api/users/me/files/${sha256}/transcoding-status`).catch((error) =>
        error instanceof RequestError && error.isTransient ? null : { status: "not_needed" },
      );
      if (!job) continue;
      const { status, progress, error, poster } = job;
      if (poster) this.#showThumbnail(poster);
      this.#part("location").hidden = !job.original_has_location;
      line.hidden = status === "not_needed" || status === "failed";
      bar.hidden = status !== "running";
      if (progress === null) bar.removeAttribute("value");
      else bar.setAttribute("value", progress);
      if (status === "queued") words.textContent = `Waiting to be prepared for streaming. ${error ? errorMessage(error) : ""}`;
      else if (status === "running") words.textContent = `Preparing for streaming${progress === null ? "" : ` · ${progress}%`}`;
      else if (status === "failed") return showError(this.element, `it is stored, but could not be prepared for streaming: ${error}`);
      else return void (words.textContent = "Ready to stream");
    }
  }
}
