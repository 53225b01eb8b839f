// Shows one job: its progress while it runs, and then its links.

import { account, api, pause, Refusal } from "../lib/api.js";
import { find, instance, reason, showProblem, toast } from "../lib/dom.js";
import { count, size, timeLeft } from "../lib/words.js";

/** The speed is that of the last few seconds. */
const SPEED_WINDOW = 6000;

/** @typedef {import("./job.js").Job} Job */

/** @type {Record<string, string>} */
const TOGGLES = { waiting: "Pause", sending: "Pause", offline: "Pause", paused: "Resume", failed: "Try again", interrupted: "Choose again" };

/**
 * The pages may be open at another address than the one in the links, and load only from that.
 * @param {string} url
 */
const local = (url) => new URL(url).pathname;

export class Card {
  element = instance("#card");
  /** @type {{time: number, bytes: number}[]} */
  #readings = [];

  /**
   * @param {Job} job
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
    const pill = find("select", HTMLSelectElement, this.element);
    pill.setAttribute("aria-label", `Who can find ${name}`);
    pill.onchange = () =>
      job.choose(pill.value).catch((error) => {
        pill.value = job.entry.visibility;
        toast(reason(error));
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
    const pill = find("select", HTMLSelectElement, this.element);
    if (pill.dataset.shown !== entry.visibility) pill.value = pill.dataset.shown = entry.visibility;
    pill.classList.toggle("public", entry.visibility === "public");
    pill.disabled = state === "finishing" || (state === "done" && !account);
    this.#part("state").textContent = this.#words();
    if (state === "finishing") this.#part("progress").removeAttribute("value");
    else this.#part("progress").setAttribute("value", String(entry.sent / (entry.size || 1)));
    const remark = this.#part("remark");
    remark.hidden = state !== "done" || !this.job.remark;
    find("span", HTMLElement, remark).textContent = this.job.remark;
    if (!isNew) return;

    this.#readings = [];
    const toggle = this.#part("toggle");
    toggle.hidden = !(state in TOGGLES);
    toggle.textContent = TOGGLES[state] ?? "";
    toggle.setAttribute("aria-label", `${toggle.textContent}: ${entry.name}`);
    const dismissal = state === "done" ? "Forget" : "Cancel";
    this.#part("cancel").setAttribute("aria-label", `${dismissal} ${entry.name}`);
    this.#part("cancel").title = dismissal;
    this.#part("cancel").hidden = state === "finishing" || (state === "done" && account !== "");
    this.#part("progress").hidden = state === "done" || (state === "failed" && entry.sent === 0);
    showProblem(this.element, error);
    if (error) toast(`${entry.name} failed. ${reason(error)}`, { unseen: true });
    if (state === "done") this.#showResult();
    if (this.element.contains(focused) && focused?.closest("[hidden], :disabled")) this.element.focus();
  }

  #words() {
    const { state, entry, files } = this.job;
    const share = `${size(entry.sent)} of ${size(entry.size)}`;
    switch (state) {
      case "waiting":
        return `Waiting · ${size(entry.size)}`;
      case "sending":
        return [...(entry.isFolder ? [`${files[0].toLocaleString("en")} of ${count(files[1], "file")}`] : []), share, ...this.#pace()].join(" · ");
      case "offline":
        return `Connection lost. Trying again… · ${share}`;
      case "finishing":
        return "Finishing…";
      case "paused":
        return `Paused · ${share}`;
      case "interrupted":
        return `Stopped at ${share}. Choose or drop the same ${entry.isFolder ? "folder" : "file"} to go on.`;
      case "done":
        return `Uploaded · ${entry.isFolder ? `${count(entry.result.file_count, "file")} · ` : ""}${size(entry.size)}`;
      default:
        return entry.sent ? `Stopped at ${share}` : size(entry.size);
    }
  }

  #pace() {
    const now = { time: performance.now(), bytes: this.job.travelled };
    this.#readings.push(now);
    while (this.#readings.length > 2 && now.time - this.#readings[1].time > SPEED_WINDOW) this.#readings.shift();
    const [then] = this.#readings;
    const speed = (1000 * (now.bytes - then.bytes)) / (now.time - then.time);
    if (now.time - then.time < 500 || !(speed > 0)) return [];
    return [`${size(speed)}/s`, timeLeft((this.job.entry.size - this.job.entry.sent) / speed)];
  }

  #showResult() {
    const { name, page, url, magnet, torrent, thumb, type, stream, sha256 } = this.job.entry.result;
    find(".name", HTMLElement, this.element).textContent = name;
    // An empty file has a URL, and nothing else.
    const links = [page ?? url, magnet, torrent];
    this.element.querySelectorAll("input").forEach((field, index) => {
      field.value = links[index] ?? "";
      field.closest(".copyable")?.toggleAttribute("hidden", !links[index]);
    });
    const qr = find(".qr", HTMLImageElement, this.element);
    if (page) qr.src = `${local(page)}/qr.svg`;
    qr.hidden = !page;
    this.#part("open").setAttribute("href", local(page ?? url));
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
    if (!frame.querySelector("img")) frame.append(Object.assign(new Image(), { src: local(url), alt: "" }));
  }

  /** @param {string} sha256 */
  async #followConversion(sha256) {
    const line = this.#part("converting");
    const [words, bar] = [find("span", HTMLElement, line), find("progress", HTMLElement, line)];
    for (; ; await pause(1000)) {
      const job = await api("GET", `/api/users/me/files/${sha256}/transcoding-status`).catch((error) =>
        error instanceof Refusal && error.isPassing ? null : { status: "not_needed" },
      );
      if (!job) continue;
      const { status, progress, error, poster } = job;
      if (poster) this.#showThumbnail(poster);
      this.#part("location").hidden = !job.original_has_location;
      line.hidden = status === "not_needed" || status === "failed";
      bar.hidden = status !== "running";
      if (progress === null) bar.removeAttribute("value");
      else bar.setAttribute("value", progress);
      if (status === "queued") words.textContent = `Waiting to be prepared for streaming. ${error ? reason(error) : ""}`;
      else if (status === "running") words.textContent = `Preparing for streaming${progress === null ? "" : ` · ${progress}%`}`;
      else if (status === "failed") return showProblem(this.element, `it is stored, but could not be prepared for streaming: ${error}`);
      else return void (words.textContent = "Ready to stream");
    }
  }
}
