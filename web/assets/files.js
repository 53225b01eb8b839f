// My files: editing, deleting, and following the conversion of videos.

import "./lib/copy.js";
import { api, Refusal } from "./lib/api.js";
import { attempt, find, onClick, reason, showProblem, toast } from "./lib/dom.js";
import { keepUp, refresh, searchAsTyped } from "./lib/live.js";
import { short } from "./lib/words.js";

const editor = find("#edit", HTMLDialogElement);
const confirmer = find("#confirm", HTMLDialogElement);

/** @param {HTMLElement} button */
function rowOf(button) {
  const { api: path = "", name = "", visibility, folder } = button.closest("li")?.dataset ?? {};
  return { path, name, visibility, isFolder: folder !== undefined };
}

/**
 * Opens a dialog, whose form does `work` and then says `done`.
 * @param {HTMLDialogElement} dialog
 * @param {() => Promise<unknown>} work
 * @param {string} done
 */
function open(dialog, work, done) {
  const form = find("form", HTMLFormElement, dialog);
  const opener = document.activeElement;
  form.onsubmit = (event) => {
    event.preventDefault();
    attempt(find("button:not([type])", HTMLElement, form), form, async () => {
      await work();
      dialog.close();
      await changed(done, opener);
    });
  };
  showProblem(form);
  dialog.showModal();
}

/**
 * @param {string} done
 * @param {Element | null} button What had the focus. If it goes, the next row gets that.
 */
async function changed(done, button) {
  const row = button?.closest("li");
  const neighbours = [row, row?.nextElementSibling, row?.previousElementSibling];
  toast(done);
  await refresh().catch((error) => toast(reason(error)));
  if (button?.isConnected) return;
  (neighbours.find((near) => near?.isConnected)?.querySelector("a") ?? find("#list", HTMLElement)).focus();
}

/**
 * @param {{title: string, text: string, verb: string}} question
 * @param {() => Promise<unknown>} work
 * @param {string} done
 */
function confirmFirst({ title, text, verb }, work, done) {
  find("#confirm-title", HTMLElement).textContent = title;
  find("#confirm-text", HTMLElement).textContent = text;
  find("#confirm-button", HTMLElement).textContent = verb;
  open(confirmer, work, done);
}

onClick("[data-action=edit]", (button) => {
  const { path, name, visibility, isFolder } = rowOf(button);
  const field = find("[name=name]", HTMLInputElement, editor);
  field.value = name;
  field.readOnly = isFolder;
  find("#edit-title", HTMLElement).textContent = isFolder ? "Edit folder" : "Edit file";
  find("#edit-hint", HTMLElement).textContent = isFolder
    ? "A folder keeps the name that it was uploaded with."
    : "A new name makes new links. The ones that you have shared keep working.";
  find(`[value=${visibility}]`, HTMLInputElement, editor).checked = true;
  const save = () => {
    const chosen = find(":checked", HTMLInputElement, editor).value;
    return api("PATCH", path, { body: { visibility: chosen, name: isFolder ? undefined : field.value } });
  };
  open(editor, save, "Saved");
  const extension = name.lastIndexOf(".");
  if (!isFolder) field.setSelectionRange(0, extension > 0 ? extension : name.length);
});

onClick("[data-action=delete]", (button) => {
  const { path, name } = rowOf(button);
  const text = "Its links will stop working here. Copies that others have downloaded stay with them.";
  const remove = () =>
    api("DELETE", path).catch((error) => {
      if (!(error instanceof Refusal && error.status === 404)) throw error;
    });
  confirmFirst({ title: `Delete “${short(name)}”?`, text, verb: "Delete" }, remove, `Deleted ${short(name)}`);
});

onClick("[data-action=discard]", () => {
  const text = "Uploads that are paused or still running, on any device, will have to start again.";
  const discard = () => api("DELETE", "/api/uploads").then(() => api("DELETE", "/api/collections/parts"));
  confirmFirst({ title: "Discard unfinished uploads?", text, verb: "Discard" }, discard, "Discarded");
});

onClick("[data-action=retry]", (button) =>
  api("POST", `${rowOf(button).path}/transcode`).then(
    () => changed("Trying again", button),
    (error) => toast(reason(error)),
  ),
);

onClick("[data-close]", (button) => button.closest("dialog")?.close());

// Files may have come or gone in another tab. If the gateway is away, the list stays as it is.
document.addEventListener("visibilitychange", () => document.hidden || refresh().catch(() => {}));
searchAsTyped();
keepUp(1000, () => document.querySelector("[data-busy]") !== null && refresh());
