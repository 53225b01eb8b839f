// Changes to what a list shows: asking first, saying how it went, and keeping the focus nearby.

import { attempt, find, onClick, reason, showProblem, toast } from "./dom.js";
import { refresh } from "./live.js";

/**
 * Opens a dialog, whose form does `work` and then says `done`.
 * @param {HTMLDialogElement} dialog
 * @param {() => Promise<unknown>} work
 * @param {string} done
 */
export function open(dialog, work, done) {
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
export function confirmFirst({ title, text, verb }, work, done) {
  find("#confirm-title", HTMLElement).textContent = title;
  find("#confirm-text", HTMLElement).textContent = text;
  find("#confirm-button", HTMLElement).textContent = verb;
  open(find("#confirm", HTMLDialogElement), work, done);
}

/**
 * For what needs no second thought.
 * @param {Element} button
 * @param {() => Promise<unknown>} work It returns a text if something else than `done` is to be said.
 * @param {string} done
 */
export function actAtOnce(button, work, done) {
  return work().then(
    (outcome) => changed(typeof outcome === "string" ? outcome : done, button),
    (error) => toast(reason(error)),
  );
}

onClick("[data-close]", (button) => button.closest("dialog")?.close());
