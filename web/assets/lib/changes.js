// Changes to what a list shows: asking first, saying how it went, and keeping the focus nearby.

import { errorMessage, find, onClick, runWithBusyButton, showError, toast } from "./dom.js";
import { refresh } from "./live.js";

/**
 * Opens a dialog, whose form does `work` and then says `done`.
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
 * @param {string} done
 * @param {Element | null} button What had the focus. If it goes, the next row gets that.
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
 * For what needs no second thought.
 * @param {Element} button
 * @param {() => Promise<unknown>} work It returns a text if something else than `done` is to be said.
 * @param {string} done
 */
export function runWithoutConfirming(button, work, done) {
  return work().then(
    (outcome) => reportChange(typeof outcome === "string" ? outcome : done, button),
    (error) => toast(errorMessage(error)),
  );
}

onClick("[data-close]", (button) => button.closest("dialog")?.close());
