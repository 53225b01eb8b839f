// The admin page. Each action button has a `data-action` attribute, which names an entry of
// ACTIONS, and a `data-path` attribute, which gives the path to request under /api/admin.

import { api } from "./lib/api.js";
import { confirmAndRun, runWithoutConfirming } from "./lib/changes.js";
import { find, onClick } from "./lib/dom.js";
import { poll, refresh, searchAsTyped } from "./lib/live.js";
import { shortenName } from "./lib/words.js";

/**
 * For each action: the HTTP method, the message to show on success, and the confirmation to ask for
 * first, if any.
 * @type {Record<string, {method: string, done: string, ask?: {verb: string, text: string}}>}
 */
const ACTIONS = {
  "take-down": {
    method: "PUT",
    done: "Taken down",
    ask: {
      verb: "Take down",
      text: "It is deleted for everyone who holds it, along with every folder that contains it, and cannot be uploaded again. Its announcements are retracted.",
    },
  },
  ban: { method: "PUT", done: "Banned", ask: { verb: "Ban", text: "This key will not be able to upload, publish or report." } },
  "cancel-uploads": {
    method: "DELETE",
    done: "Cancelled",
    ask: { verb: "Cancel uploads of", text: "Their unfinished uploads are dropped, which frees the quota that those hold." },
  },
  dismiss: { method: "DELETE", done: "Dismissed" },
  unblock: { method: "DELETE", done: "It may be uploaded again" },
  unban: { method: "DELETE", done: "The ban is lifted" },
  retry: { method: "POST", done: "Trying again" },
  stop: { method: "DELETE", done: "Stopped" },
};

onClick("[data-action]", (button) => {
  const { action = "", path, name = "" } = button.dataset;
  const { method, done, ask } = ACTIONS[action];
  const send = (/** @type {object | undefined} */ body = undefined) => api(method, `/api/admin/${path}`, { body });
  if (!ask) return runWithoutConfirming(button, send, done);
  const [reason, removeFiles] = ["reason", "remove_files"].map((field) => find(`[name=${field}]`, HTMLInputElement));
  reason.form?.reset();
  find("#reason", HTMLElement).hidden = method !== "PUT";
  find("#remove-files", HTMLElement).hidden = action !== "ban";
  const body = () => (method === "PUT" ? { reason: reason.value, remove_files: removeFiles.checked || undefined } : undefined);
  confirmAndRun({ title: `${ask.verb} “${shortenName(name)}”?`, text: ask.text, verb: button.textContent ?? "" }, () => send(body()), done);
});

searchAsTyped();
// Refresh automatically only in the jobs view, because only jobs change without the admin acting.
// In the other views, a refresh could move a row just as the admin is about to click on it.
poll(2000, () => new URLSearchParams(location.search).get("view") === "jobs" && refresh());
