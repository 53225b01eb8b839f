// Copy buttons: `data-copy` has the text, or is empty if the field beside the button has it.

import { find, onClick, toast } from "./dom.js";

/**
 * @param {string} text
 * @param {string} done What to say when it has worked.
 */
export async function copy(text, done = "Copied") {
  try {
    await navigator.clipboard.writeText(text);
  } catch {
    if (!copyWithoutHttps(text)) return void prompt("Copy this:", text);
  }
  toast(done);
}

/** @param {string} text */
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
