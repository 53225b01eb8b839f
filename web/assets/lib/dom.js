// Small helpers for the page. Text always goes in as text.

const MIN_TOAST_DURATION = 4000;

/**
 * An element that the page's template always has.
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
 * A new copy of a template's element.
 * @param {string} selector
 */
export function cloneTemplate(selector) {
  return find("*", HTMLElement, document.importNode(find(selector, HTMLTemplateElement).content, true));
}

/**
 * Handles clicks on matching elements, also on those that come later. A click that asks for a new
 * tab is left to the browser.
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
 * Says something for a moment, to the eye and to a screen reader.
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
 * An error as a sentence. The gateway's messages are written to follow a colon.
 * @param {unknown} error
 */
export function errorMessage(error) {
  const text = (error instanceof Error ? error.message : String(error)).replace(/\.?$/, ".");
  return text.replace(/^(?!ff)[a-z](?=[a-z]* )/, (letter) => letter.toUpperCase());
}

/**
 * Shows an error in the container's place for one, or with none, clears that.
 * @param {Element} container
 * @param {unknown} [error]
 */
export function showError(container, error) {
  const note = find(".problem", HTMLElement, container);
  find("span", HTMLElement, note).textContent = error ? errorMessage(error) : "";
  note.hidden = !error;
}

/**
 * Runs some work once at a time, with the button shown as busy and a failure shown in the container.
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
