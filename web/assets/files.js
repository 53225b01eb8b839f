// The "My files" page: edits and deletes the user's files, and shows the progress of video
// conversions.

import "./lib/copy.js";
import { api, RequestError } from "./lib/api.js";
import { confirmAndRun, openDialog, runWithoutConfirming } from "./lib/changes.js";
import { find, onClick } from "./lib/dom.js";
import { poll, refresh, searchAsTyped } from "./lib/live.js";
import { shortenName } from "./lib/words.js";

const editor = find("#edit", HTMLDialogElement);

/** @param {HTMLElement} button */
function rowOf(button) {
  const { api: path = "", name = "", visibility, folder } = button.closest("li")?.dataset ?? {};
  return { path, name, visibility, isFolder: folder !== undefined };
}

onClick("[data-action=edit]", (button) => {
  const { path, name, visibility, isFolder } = rowOf(button);
  const field = find("[name=name]", HTMLInputElement, editor);
  field.value = name;
  find("#edit-title", HTMLElement).textContent = isFolder ? "Edit folder" : "Edit file";
  find("#edit-hint", HTMLElement).textContent = isFolder
    ? "Its links stay the same. In torrent clients it keeps the name that it was uploaded with."
    : "A new name makes new links. The ones that you have shared keep working.";
  find(`[value=${visibility}]`, HTMLInputElement, editor).checked = true;
  const save = () => {
    const chosen = find(":checked", HTMLInputElement, editor).value;
    // Send only the fields that the user changed. The row may be stale, and sending an unchanged
    // field could undo a change that was made elsewhere.
    const body = { visibility: chosen === visibility ? undefined : chosen, name: field.value === name ? undefined : field.value };
    return api("PATCH", path, { body });
  };
  openDialog(editor, save, "Saved");
  const extension = name.lastIndexOf(".");
  if (!isFolder) field.setSelectionRange(0, extension > 0 ? extension : name.length);
});

onClick("[data-action=delete]", (button) => {
  const { path, name } = rowOf(button);
  const text = "Its links will stop working here. Copies that others have downloaded stay with them.";
  const remove = () =>
    api("DELETE", `${path}?only_own=true`).catch((error) => {
      if (!(error instanceof RequestError && error.status === 404)) throw error;
    });
  confirmAndRun({ title: `Delete “${shortenName(name)}”?`, text, verb: "Delete" }, remove, `Deleted ${shortenName(name)}`);
});

onClick("[data-action=discard]", () => {
  const text = "Uploads that are paused or still running, on any device, will have to start again.";
  const discard = () => api("DELETE", "/api/uploads").then(() => api("DELETE", "/api/collections/parts"));
  confirmAndRun({ title: "Discard unfinished uploads?", text, verb: "Discard" }, discard, "Discarded");
});

onClick("[data-action=retry]", (button) => runWithoutConfirming(button, () => api("POST", `${rowOf(button).path}/transcode`), "Trying again"));

// Refresh the list when the user returns to this tab, because files may have been added or deleted
// in another tab. If the gateway is unreachable, keep showing the current list.
document.addEventListener("visibilitychange", () => document.hidden || refresh().catch(() => {}));
searchAsTyped();
poll(1000, () => document.querySelector("[data-busy]") !== null && refresh());
