// DOM helpers that all pages share. They always insert strings as text, never as HTML, so that a
// file name cannot inject markup.

const MIN_TOAST_DURATION = 4000;

/**
 * Returns the first element that matches the selector, and throws if that element is missing or has
 * another type. Use this for elements that the page's template always contains.
 * @template {Element} T
 * @param {string} selector
 * @param {new () => T} type
 * @param {ParentNode} within
 * @returns {T}
 */
export function find(selector, type, within = document) {
  const found = within.querySelector(selector);
  if (!(found instanceof type)) throw new Error(`the page has no ${selector}`);
  return found;
}

/**
 * Returns a new copy of the element inside the <template> that matches the selector.
 * @param {string} selector
 */
export function cloneTemplate(selector) {
  return find("*", HTMLElement, document.importNode(find(selector, HTMLTemplateElement).content, true));
}

/**
 * Handles clicks on all elements that match the selector, including elements that are added later.
 * A Ctrl-click or Cmd-click is left to the browser, which opens the link in a new tab.
 * @param {string} selector
 * @param {(element: HTMLElement) => unknown} handle
 */
export function onClick(selector, handle) {
  document.addEventListener("click", (event) => {
    const element = event.target instanceof Element && event.target.closest(selector);
    if (!(element instanceof HTMLElement) || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    handle(element);
  });
}

/**
 * Shows a message for a few seconds, and announces it to screen readers. With `unseen`, the message
 * is only announced to screen readers.
 * @param {string} text
 * @param {{unseen?: boolean}} options
 */
export function toast(text, { unseen = false } = {}) {
  const line = document.createElement("p");
  line.textContent = text;
  line.classList.toggle("unseen", unseen);
  find("#toast", HTMLElement).replaceChildren(line);
  setTimeout(() => line.remove(), MIN_TOAST_DURATION + 30 * text.length);
}

/**
 * Formats an error as a sentence, with a capital letter and a full stop. The gateway's messages
 * have neither, because they are written to follow a colon. The names ffmpeg and ffprobe stay in
 * lower case.
 * @param {unknown} error
 */
export function errorMessage(error) {
  const text = (error instanceof Error ? error.message : String(error)).replace(/\.?$/, ".");
  return text.replace(/^(?!ff)[a-z](?=[a-z]* )/, (letter) => letter.toUpperCase());
}

/**
 * Shows an error in the container's `.problem` element. If no error is given, hides that element.
 * @param {Element} container
 * @param {unknown} [error]
 */
export function showError(container, error) {
  const note = find(".problem", HTMLElement, container);
  find("span", HTMLElement, note).textContent = error ? errorMessage(error) : "";
  note.hidden = !error;
}

/**
 * Runs `work` and marks the button as busy meanwhile. Does nothing if the button is already busy.
 * If `work` fails, the error is shown in the container.
 * @param {Element} button
 * @param {Element} container
 * @param {() => Promise<unknown>} work
 */
export async function runWithBusyButton(button, container, work) {
  if (button.ariaBusy === "true") return;
  button.setAttribute("aria-busy", "true");
  showError(container);
  try {
    await work();
  } catch (error) {
    showError(container, error);
  } finally {
    button.removeAttribute("aria-busy");
  }
}
