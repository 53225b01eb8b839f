// Copy-to-clipboard buttons. A button copies the value of its `data-copy` attribute. If the
// attribute is empty, the button copies the input field next to it.

import { find, onClick, toast } from "./dom.js";

/**
 * @param {string} text
 * @param {string} done The message to show after the text has been copied.
 */
export async function copy(text, done = "Copied") {
  try {
    await navigator.clipboard.writeText(text);
  } catch {
    if (!copyWithoutHttps(text)) return void prompt("Copy this:", text);
  }
  toast(done);
}

/**
 * Copies with the older execCommand API, because `navigator.clipboard` is missing on plain HTTP.
 * Returns whether the copy succeeded.
 * @param {string} text
 */
function copyWithoutHttps(text) {
  /** @param {ClipboardEvent} event */
  const fill = (event) => {
    event.clipboardData?.setData("text/plain", text);
    event.preventDefault();
  };
  document.addEventListener("copy", fill);
  const hasWorked = document.execCommand("copy");
  document.removeEventListener("copy", fill);
  return hasWorked;
}

onClick("[data-copy]", (button) => {
  const text = button.dataset.copy || find("input", HTMLInputElement, button.parentElement ?? button).value;
  return copy(text, button.dataset.copied);
});

onClick(".copyable input[readonly]", (field) => field instanceof HTMLInputElement && field.select());
