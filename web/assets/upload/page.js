// The upload page: takes what is dropped, picked or pasted, and starts a job for each.

import { account } from "../lib/api.js";
import { find, onClick, reason, toast } from "../lib/dom.js";
import { short } from "../lib/words.js";
import { Card } from "./card.js";
import { Job } from "./job.js";
import { Journal } from "./journal.js";
import { picked, transferred, version } from "./sources.js";
import { summarise } from "./summary.js";

const form = find("#uploader", HTMLFormElement);
const list = find("#uploads", HTMLElement);
const inputs = { files: find("#files", HTMLInputElement), folder: find("#folder", HTMLInputElement) };
const { expiry, maxSize, maxFiles, quota } = form.dataset;
const limits = { maxSize: Number(maxSize), maxFiles: Number(maxFiles), quota: quota ? Number(quota) : Infinity };
const journal = new Journal(account, Number(expiry));
/** @type {Map<Job, HTMLElement>} */
const cards = new Map();
/** @type {Set<Job>} */
const jobs = new Set();
const changed = summarise(jobs);
/** @type {Job | undefined} The one whose "Choose again" has opened the picker. */
let asking;

const visibility = () => find("[name=visibility]:checked", HTMLInputElement, form).value;
const unfinished = () => [...jobs].filter((job) => job.state !== "done");

/** @param {import("./journal.js").Entry} entry */
function show(entry) {
  const job = new Job(entry, limits);
  const { element } = new Card(job, () => pick(entry.isFolder ? inputs.folder : inputs.files, job));
  const [next] = [...jobs].filter((other) => other.entry.order > entry.order).sort((a, b) => a.entry.order - b.entry.order);
  list.insertBefore(element, cards.get(next) ?? null);
  cards.set(job, element);
  jobs.add(job);
  job.addEventListener("change", () => {
    // Someone who is signed in has My files to look in.
    if (job.state === "cancelled" || (job.state === "done" && account)) journal.remove(entry);
    else journal.save(entry);
    if (job.state === "cancelled") hide(job);
    changed();
  });
  changed();
  return job;
}

/** @param {Job} job */
function hide(job) {
  if (cards.get(job)?.contains(document.activeElement)) find("#pick-files", HTMLElement).focus();
  cards.get(job)?.remove();
  cards.delete(job);
  jobs.delete(job);
  changed();
}

/**
 * A stopped upload of the same thing goes on, and so does a folder in which files have changed.
 * @param {import("./sources.js").Source} source
 * @param {number} order
 */
function add(source, order) {
  const { name, isFolder } = source;
  const now = version(source);
  const same = unfinished().find((job) => job.entry.version === now);
  if (same?.isRunning) return toast(`${short(name)} is already on its way`);
  const isEarlier = (/** @type {Job} */ job) =>
    job.entry.name === name && job.entry.isFolder === isFolder && job.state === "interrupted" && (isFolder || job === asking);
  const earlier = same ?? unfinished().find(isEarlier);
  if (earlier && (same || isFolder)) {
    // It may be another folder of that name, which no one has chosen to make public.
    if (!same && visibility() === "unlisted") earlier.entry.visibility = "unlisted";
    earlier.entry.version = now;
    return earlier.start(source);
  }
  earlier?.cancel();
  show({ id: now, version: now, order, name, isFolder, size: 0, sent: 0, visibility: visibility(), url: "" }).start(source);
}

/**
 * The latest batch is at the top, in the order in which it is sent.
 * @param {(import("./sources.js").Source | Promise<import("./sources.js").Source>)[]} batch
 */
function addAll(batch) {
  const top = -Date.now();
  batch.forEach((source, index) =>
    Promise.resolve(source).then(
      (read) => add(read, top + index / batch.length),
      (error) => toast(reason(error)),
    ),
  );
}

/**
 * @param {HTMLInputElement} input
 * @param {Job} [job]
 */
function pick(input, job) {
  asking = job;
  input.click();
}

/**
 * @param {Event} event
 * @param {DataTransfer | null} transfer
 */
function receive(event, transfer) {
  if (!transfer?.types.includes("Files")) return;
  event.preventDefault();
  asking = undefined;
  addAll(transferred(transfer, limits.maxFiles));
}

for (const [name, input] of Object.entries(inputs)) {
  onClick(`#pick-${name}`, () => pick(input));
  input.addEventListener("change", () => {
    addAll(picked(input));
    input.value = "";
  });
}

// Choosing "public" is for what comes next. Choosing "unlisted" may be a second thought.
find("[value=unlisted]", HTMLInputElement, form).addEventListener("change", () => {
  const affected = unfinished().filter((job) => job.source && job.entry.visibility === "public");
  for (const job of affected) job.choose("unlisted");
  if (affected.length > 0) toast("The uploads under way will be unlisted too");
});

list.addEventListener("click", ({ target }) => {
  if (target instanceof HTMLAnchorElement) target.target = unfinished().some((job) => job.source) ? "_blank" : "";
});
addEventListener("paste", (event) => receive(event, event.clipboardData));
addEventListener("dragover", (event) => {
  if (!event.dataTransfer?.types.includes("Files")) return;
  event.preventDefault();
  document.body.classList.add("is-dragging");
});
addEventListener("dragleave", (event) => event.relatedTarget || document.body.classList.remove("is-dragging"));
addEventListener("drop", (event) => {
  document.body.classList.remove("is-dragging");
  receive(event, event.dataTransfer);
});
addEventListener("beforeunload", (event) => {
  if (unfinished().some((job) => job.isRunning)) event.preventDefault();
});

journal.entries().forEach(show);

// What looks stopped from here may be under way in another tab, which then says so.
const tabs = new BroadcastChannel("uploads");
tabs.onmessage = ({ data: theirs }) => {
  if (theirs === null) return tabs.postMessage(unfinished().flatMap((job) => (job.source ? job.entry.id : [])));
  for (const job of unfinished()) {
    if (!job.source && theirs.includes(job.entry.id)) hide(job);
  }
};
tabs.postMessage(null);
