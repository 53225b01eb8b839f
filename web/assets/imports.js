// The import form on the upload page. The user gives a URL, a magnet link or a .torrent file, and
// the gateway downloads the content itself.

import { api, isAlreadyFinished, request, RequestError } from "./lib/api.js";
import { openDialog, runWithoutConfirming } from "./lib/changes.js";
import { cloneTemplate, errorMessage, find, onClick, runWithBusyButton, toast } from "./lib/dom.js";
import { poll, refresh } from "./lib/live.js";
import { formatCount, formatSize } from "./lib/words.js";

const form = find("#importer", HTMLFormElement);
const source = find("#source", HTMLInputElement);
const torrent = find("#torrent", HTMLInputElement);
const chooser = find("#chooser", HTMLDialogElement);
const all = find("#choose-all", HTMLInputElement);
const members = find(".members", HTMLElement, chooser);

const visibility = () => find("#uploader [name=visibility]:checked", HTMLInputElement).value;
const wantsToSelectFiles = () => find("[name=choose]", HTMLInputElement, form).checked;
/** @param {HTMLElement} button */
const pathOf = (button) => button.closest("li")?.dataset.api ?? "";
const checkboxes = () => [...members.querySelectorAll("input")];
const ticked = () => checkboxes().filter((box) => box.checked);

/** @type {Set<Promise<{id: string} | undefined>>} The imports that were started as public on this page. */
const startedAsPublic = new Set();

/** @param {() => Promise<{id: string}>} start */
function startImport(start) {
  return runWithBusyButton(find("#import", HTMLElement), form, async () => {
    const starting = start();
    if (visibility() === "public") startedAsPublic.add(starting.catch(() => undefined));
    await starting;
    toast("The import has started. It goes on if you close this page.");
    await refresh();
  });
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const body = { source: source.value, visibility: visibility(), select: wantsToSelectFiles() ? [] : undefined };
  startImport(async () => {
    const started = await api("POST", "/api/imports", { body });
    source.value = "";
    return started;
  });
});

// Switching the visibility to "unlisted" also applies to imports in progress that this page started
// as public, because the user may have changed their mind about them. Uploads behave the same way.
find("#uploader [value=unlisted]", HTMLInputElement).addEventListener("change", async () => {
  let warning = "";
  let isAnyUnlisted = false;
  for (const starting of startedAsPublic) {
    const id = (await starting)?.id;
    const isShownAsEnded = document.querySelector(`#import-${id} a.name`) !== null;
    try {
      if (id && !isShownAsEnded) {
        await api("PATCH", `/api/imports/${id}`, { body: { visibility: "unlisted" } });
        isAnyUnlisted = true;
      }
      startedAsPublic.delete(starting);
    } catch (error) {
      if (error instanceof RequestError && error.status === 404) continue;
      warning = isAlreadyFinished(error) ? "An import had already finished, and is public. You can change that in My files." : `An import is still public. ${errorMessage(error)}`;
    }
  }
  if (warning || isAnyUnlisted) toast(warning || "The imports and uploads under way will be unlisted too");
  if (warning || isAnyUnlisted) await refresh().catch(() => {});
});

onClick("#pick-torrent", () => torrent.click());
torrent.addEventListener("change", async () => {
  const [body] = torrent.files ?? [];
  const query = new URLSearchParams({ visibility: visibility(), select: wantsToSelectFiles() ? "none" : "" });
  const headers = { "Content-Type": "application/x-bittorrent" };
  if (body) await startImport(() => request(`/api/imports?${query}`, { method: "POST", headers, body }).then((reply) => reply.json()));
  torrent.value = "";
});

/** @param {{index: number, path: string, size: number}} file */
function fileRow(file) {
  const row = cloneTemplate("#member");
  Object.assign(find("input", HTMLInputElement, row).dataset, { index: file.index, size: file.size });
  find("[dir]", HTMLElement, row).textContent = file.path;
  find(".small", HTMLElement, row).textContent = formatSize(file.size);
  return row;
}

function updateSelectionTotal() {
  const chosen = ticked();
  const bytes = chosen.reduce((sum, box) => sum + Number(box.dataset.size), 0);
  all.checked = chosen.length === members.childElementCount;
  all.indeterminate = chosen.length > 0 && !all.checked;
  find("#chosen", HTMLElement).textContent = `${formatCount(chosen.length, "file")}, ${formatSize(bytes)}`;
}

chooser.addEventListener("change", ({ target }) => {
  if (target === all) for (const box of checkboxes()) box.checked = all.checked;
  updateSelectionTotal();
});

onClick("[data-action=choose]", async (button) => {
  const path = pathOf(button);
  const listing = await api("GET", `${path}/contents`).catch((error) => toast(errorMessage(error)));
  if (!listing) return;
  members.replaceChildren();
  for (const file of listing.files) members.append(fileRow(file));
  updateSelectionTotal();
  const start = async () => {
    const select = ticked().map((box) => Number(box.dataset.index));
    if (select.length === 0) throw new Error("tick at least one file");
    await api("PATCH", path, { body: { select } });
  };
  openDialog(chooser, start, "The import has started");
});

onClick("[data-action=restart]", (button) => runWithoutConfirming(button, () => api("PATCH", pathOf(button), { body: {} }), "Trying again"));
onClick("[data-action=remove]", (button) => {
  if (!button.closest("[data-busy]")) return runWithoutConfirming(button, () => api("DELETE", pathOf(button)), "Dismissed");
  const stop = () =>
    api("DELETE", `${pathOf(button)}?if_finished=refuse`).catch((error) => {
      if (!isAlreadyFinished(error)) throw error;
      return "The import had already finished. You can delete it in My files.";
    });
  return runWithoutConfirming(button, stop, "The import was stopped");
});

poll(1000, () => document.querySelector("#list [data-busy]") !== null && refresh());
