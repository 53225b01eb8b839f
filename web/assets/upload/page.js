// The upload page. Starts an upload job for each file or folder that the user drops, picks or
// pastes.

import { account } from "../lib/api.js";
import { errorMessage, find, onClick, toast } from "../lib/dom.js";
import { shortenName } from "../lib/words.js";
import { UploadCard } from "./card.js";
import { UploadJob } from "./job.js";
import { UploadJournal } from "./journal.js";
import { sourcesFromDataTransfer, sourcesFromInput, sourceVersion } from "./sources.js";
import { createSummary } from "./summary.js";

const form = find("#uploader", HTMLFormElement);
const list = find("#uploads", HTMLElement);
const inputs = { files: find("#files", HTMLInputElement), folder: find("#folder", HTMLInputElement) };
const { expiry, maxSize, maxFiles, quota } = form.dataset;
const limits = { maxSize: Number(maxSize), maxFiles: Number(maxFiles), quota: quota ? Number(quota) : Infinity };
const journal = new UploadJournal(account, Number(expiry));
/** @type {Map<UploadJob, HTMLElement>} */
const cards = new Map();
/** @type {Set<UploadJob>} */
const jobs = new Set();
const updateSummary = createSummary(jobs);
/** @type {UploadJob | undefined} The job whose "Choose again" button opened the file picker. */
let jobAwaitingFiles;

const visibility = () => find("[name=visibility]:checked", HTMLInputElement, form).value;
const unfinished = () => [...jobs].filter((job) => job.state !== "done");

/** @param {import("./journal.js").SavedUpload} entry */
function show(entry) {
  const job = new UploadJob(entry, limits);
  const { element } = new UploadCard(job, () => pick(entry.isFolder ? inputs.folder : inputs.files, job));
  const [next] = [...jobs].filter((other) => other.entry.order > entry.order).sort((a, b) => a.entry.order - b.entry.order);
  list.insertBefore(element, cards.get(next) ?? null);
  cards.set(job, element);
  jobs.add(job);
  job.addEventListener("change", () => {
    // Finished uploads are saved only for anonymous users. A signed-in user finds them in "My
    // files".
    if (job.state === "cancelled" || (job.state === "done" && account)) journal.remove(entry);
    else journal.save(entry);
    if (job.state === "cancelled") hide(job);
    updateSummary();
  });
  updateSummary();
  return job;
}

/** @param {UploadJob} job */
function hide(job) {
  if (cards.get(job)?.contains(document.activeElement)) find("#pick-files", HTMLElement).focus();
  cards.get(job)?.remove();
  cards.delete(job);
  jobs.delete(job);
  updateSummary();
}

/**
 * Starts uploading a file or folder. If an unfinished upload of the same, unchanged file or folder
 * exists, that upload is resumed instead. An interrupted upload of a folder with the same name is
 * also resumed, even if files in the folder have changed.
 * @param {import("./sources.js").UploadSource} source
 * @param {number} order
 */
function add(source, order) {
  const { name, isFolder } = source;
  const now = sourceVersion(source);
  const same = unfinished().find((job) => job.entry.version === now);
  if (same?.isRunning) return toast(`${shortenName(name)} is already on its way`);
  const isEarlier = (/** @type {UploadJob} */ job) =>
    job.entry.name === name && job.entry.isFolder === isFolder && job.state === "interrupted" && (isFolder || job === jobAwaitingFiles);
  const earlier = same ?? unfinished().find(isEarlier);
  if (earlier && (same || isFolder)) {
    // This may be a different folder with the same name, which the user never chose to make public.
    // So if the switch says "unlisted", that overrides the earlier upload's visibility.
    if (!same && visibility() === "unlisted") earlier.entry.visibility = "unlisted";
    earlier.entry.version = now;
    return earlier.start(source);
  }
  earlier?.cancel();
  show({ id: now, version: now, order, name, isFolder, size: 0, sent: 0, visibility: visibility(), url: "" }).start(source);
}

/**
 * Adds a batch of files and folders to the top of the list. Within the batch, they are listed in
 * the order in which they are uploaded.
 * @param {(import("./sources.js").UploadSource | Promise<import("./sources.js").UploadSource>)[]} batch
 */
function addAll(batch) {
  const top = -Date.now();
  batch.forEach((source, index) =>
    Promise.resolve(source).then(
      (read) => add(read, top + index / batch.length),
      (error) => toast(errorMessage(error)),
    ),
  );
}

/**
 * @param {HTMLInputElement} input
 * @param {UploadJob} [job]
 */
function pick(input, job) {
  jobAwaitingFiles = job;
  input.click();
}

/**
 * @param {Event} event
 * @param {DataTransfer | null} transfer
 */
function receive(event, transfer) {
  if (!transfer?.types.includes("Files")) return;
  event.preventDefault();
  jobAwaitingFiles = undefined;
  addAll(sourcesFromDataTransfer(transfer, limits.maxFiles));
}

for (const [name, input] of Object.entries(inputs)) {
  onClick(`#pick-${name}`, () => pick(input));
  input.addEventListener("change", () => {
    addAll(sourcesFromInput(input));
    input.value = "";
  });
}

// Switching to "public" applies only to files that are added afterwards. Switching to "unlisted"
// also applies to uploads in progress, because the user may have changed their mind about them.
find("[value=unlisted]", HTMLInputElement, form).addEventListener("change", () => {
  const affected = unfinished().filter((job) => job.source && job.entry.visibility === "public");
  for (const job of affected) job.changeVisibility("unlisted");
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

// Tabs share localStorage, so a saved upload that looks interrupted here may be running in another
// tab. A new tab broadcasts null, the other tabs reply with the IDs of their own uploads, and the
// new tab hides those uploads.
const tabs = new BroadcastChannel("uploads");
tabs.onmessage = ({ data: theirs }) => {
  if (theirs === null) return tabs.postMessage(unfinished().flatMap((job) => (job.source ? job.entry.id : [])));
  for (const job of unfinished()) {
    if (!job.source && theirs.includes(job.entry.id)) hide(job);
  }
};
tabs.postMessage(null);
