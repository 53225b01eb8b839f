// Updates a page without reloading it. All HTML is rendered by the gateway, so this module fetches
// the page again and patches the differences into the elements that have a `data-live` attribute.
// Patching, unlike replacing, preserves the focus and the scroll position.

import { request, RequestError, sleep } from "./api.js";
import { errorMessage, find, toast } from "./dom.js";

const SEARCH_DEBOUNCE = 250;

let latestRefreshId = 0;

export async function refresh() {
  const refreshId = ++latestRefreshId;
  const html = await (await request(location.href)).text();
  if (refreshId !== latestRefreshId) return;
  const page = new DOMParser().parseFromString(html, "text/html");
  for (const region of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(region.id);
    if (fresh) patchNode(region, fresh);
  }
}

/**
 * @param {Node} node
 * @param {Node} fresh
 */
function patchNode(node, fresh) {
  if (!(node instanceof Element && fresh instanceof Element)) {
    if (node.nodeValue !== fresh.nodeValue) node.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of node.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  const wanted = [...fresh.childNodes];
  const keys = new Set(wanted.map(keyOf));
  for (const child of [...node.childNodes]) {
    if (!keys.has(keyOf(child))) child.remove();
  }
  wanted.forEach((child, index) => {
    const rest = [...node.childNodes].slice(index);
    const match = rest.findIndex((old) => keyOf(old) === keyOf(child));
    if (match < 0) return void node.insertBefore(child, rest[0] ?? null);
    for (const skipped of rest.slice(0, match)) skipped.remove();
    patchNode(rest[match], child);
  });
  while (node.childNodes.length > wanted.length) node.lastChild?.remove();
}

/** @param {Node} node */
function keyOf(node) {
  return node instanceof Element ? `${node.nodeName}#${node.id}` : node.nodeName;
}

/**
 * Calls `update` repeatedly while the page is visible. Shows the offline notice while the requests
 * of `update` fail.
 * @param {number} interval Milliseconds.
 * @param {() => unknown} update Returns false if it made no request, which leaves the offline notice as it is.
 */
export async function poll(interval, update) {
  const offline = find("#offline", HTMLElement);
  for (;;) {
    await sleep(interval);
    if (document.hidden) continue;
    try {
      if ((await update()) !== false) offline.hidden = true;
    } catch (error) {
      if (!(error instanceof RequestError)) throw error;
      // The file or folder that this page shows has been deleted. Reload to show the error page.
      if (error.status === 404) return location.reload();
      offline.hidden = false;
    }
  }
}

/** Makes the search form update the list of results while the user types. */
export function searchAsTyped() {
  const form = find(".search", HTMLFormElement);
  const list = find("#list", HTMLElement);
  const search = async () => {
    const url = new URL(location.href);
    const words = find("[name=q]", HTMLInputElement, form).value.trim();
    for (const name of ["cursor", "skip", "q"]) url.searchParams.delete(name);
    if (words) url.searchParams.set("q", words);
    history.replaceState(null, "", url);
    list.setAttribute("aria-busy", "true");
    try {
      await refresh();
      toast(`Results shown: ${list.querySelectorAll("li").length}`, { unseen: true });
    } catch (error) {
      list.removeAttribute("aria-busy");
      toast(errorMessage(error));
    }
  };
  let timer = 0;
  form.addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(search, SEARCH_DEBOUNCE);
  });
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    clearTimeout(timer);
    search();
  });
}
