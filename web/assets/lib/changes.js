// Runs actions on the rows of a list, such as edit and delete. These helpers ask for confirmation,
// report the result, refresh the list, and keep the keyboard focus near the affected row.

import { errorMessage, find, onClick, runWithBusyButton, showError, toast } from "./dom.js";
import { refresh } from "./live.js";

/**
 * Opens a modal dialog. Submitting the dialog's form runs `work`. If that succeeds, the dialog
 * closes and the message `done` is shown.
 * @param {HTMLDialogElement} dialog
 * @param {() => Promise<unknown>} work
 * @param {string} done
 */
export function openDialog(dialog, work, done) {
  const form = find("form", HTMLFormElement, dialog);
  const opener = document.activeElement;
  form.onsubmit = (event) => {
    event.preventDefault();
    runWithBusyButton(find("button:not([type])", HTMLElement, form), form, async () => {
      await work();
      dialog.close();
      await reportChange(done, opener);
    });
  };
  showError(form);
  dialog.showModal();
}

/**
 * Shows the success message `done`, and refreshes the list.
 * @param {string} done
 * @param {Element | null} button The element that had the focus. If the refresh removes this
 *   element, the focus moves to the nearest remaining row.
 */
async function reportChange(done, button) {
  const row = button?.closest("li");
  const neighbours = [row, row?.nextElementSibling, row?.previousElementSibling];
  toast(done);
  await refresh().catch((error) => toast(errorMessage(error)));
  if (button?.isConnected) return;
  (neighbours.find((near) => near?.isConnected)?.querySelector("a") ?? find("#list", HTMLElement)).focus();
}

/**
 * @param {{title: string, text: string, verb: string}} question
 * @param {() => Promise<unknown>} work
 * @param {string} done
 */
export function confirmAndRun({ title, text, verb }, work, done) {
  find("#confirm-title", HTMLElement).textContent = title;
  find("#confirm-text", HTMLElement).textContent = text;
  find("#confirm-button", HTMLElement).textContent = verb;
  openDialog(find("#confirm", HTMLDialogElement), work, done);
}

/**
 * Runs an action that needs no confirmation, and then shows the message `done`, or the error.
 * @param {Element} button
 * @param {() => Promise<unknown>} work May resolve to a message, which is then shown instead of `done`.
 * @param {string} done
 */
export function runWithoutConfirming(button, work, done) {
  return work().then(
    (outcome) => reportChange(typeof outcome === "string" ? outcome : done, button),
    (error) => toast(errorMessage(error)),
  );
}

onClick("[data-close]", (button) => button.closest("dialog")?.close());
