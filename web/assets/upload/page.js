// The upload page: takes what is dropped, picked or pasted, and starts a job for each.

import "../lib/copy.js";
import { find, onClick, reason, toast } from "../lib/dom.js";
import { Card } from "./card.js";
import { Job } from "./job.js";
import { Journal } from "./journal.js";
import { identity, picked, transferred } from "./sources.js";

const form = find("#uploader", HTMLFormElement);
const list = find("#uploads", HTMLElement);
const inputs = { files: find("#files", HTMLInputElement), folder: find("#folder", HTMLInputElement) };
const { account = "", expiry, maxSize, maxFiles, quota } = form.dataset;
const limits = { maxSize: Number(maxSize), maxFiles: Number(maxFiles), quota: quota ? Number(quota) : Infinity };
const journal = new Journal(account, Number(expiry));
/** @type {Set<Job>} */
const unfinished = new Set();

const visibility = () => find("[name=visibility]:checked", HTMLInputElement, form).value;

/** @param {import("./journal.js").Entry} entry */
function show(entry) {
  const job = new Job(entry, limits);
  const chooseAgain = () => (entry.isFolder ? inputs.folder : inputs.files).click();
  const { element } = new Card(job, { isSignedIn: account !== "", chooseAgain });
  list.prepend(element);
  unfinished.add(job);
  job.addEventListener("change", () => {
    if (job.state !== "done" && job.state !== "cancelled") return void (entry.url && journal.save(entry));
    journal.remove(entry);
    unfinished.delete(job);
    if (job.state === "done") return;
    if (element.contains(document.activeElement)) find("#pick-files", HTMLElement).focus();
    element.remove();
    toast(`Cancelled ${entry.name}`);
  });
  return job;
}

/**
 * One that has stopped goes on, with the visibility that it had.
 * @param {import("./sources.js").Source} source
 */
function add(source) {
  const { name, isFolder } = source;
  const id = identity(source);
  const stopped = [...unfinished].find((job) => job.entry.id === id && !job.isRunning);
  const isSame = (/** @type {Job} */ job) =>
    job.entry.id === id && job.source?.members[0]?.file.lastModified === source.members[0]?.file.lastModified;
  if (!stopped && [...unfinished].some(isSame)) return toast(`${name} is already on its way`);
  (stopped ?? show({ id, name, isFolder, size: 0, sent: 0, visibility: visibility(), url: "" })).start(source);
}

/**
 * @param {Event} event
 * @param {DataTransfer | null} transfer
 */
function receive(event, transfer) {
  if (!transfer?.types.includes("Files")) return;
  event.preventDefault();
  for (const reading of transferred(transfer, limits.maxFiles)) reading.then(add, (error) => toast(reason(error)));
}

for (const [name, input] of Object.entries(inputs)) {
  onClick(`#pick-${name}`, () => input.click());
  input.addEventListener("change", () => {
    picked(input).forEach(add);
    input.value = "";
  });
}

form.addEventListener("change", ({ target }) => {
  if (!(target instanceof HTMLInputElement && target.name === "visibility")) return;
  // What was begun as unlisted is never made public by a choice that was meant for the next file.
  if (target.value === "unlisted") for (const job of unfinished) job.choose(target.value);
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
  if ([...unfinished].some((job) => job.isRunning)) event.preventDefault();
});

journal.entries().forEach(show);
