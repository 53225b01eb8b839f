// The upload page's box for links, magnets and .torrent files, which the gateway fetches by itself.

import { api, request } from "./lib/api.js";
import { actAtOnce, open } from "./lib/changes.js";
import { attempt, find, instance, onClick, reason, toast } from "./lib/dom.js";
import { keepUp, refresh } from "./lib/live.js";
import { count, size } from "./lib/words.js";

const form = find("#importer", HTMLFormElement);
const source = find("#source", HTMLInputElement);
const torrent = find("#torrent", HTMLInputElement);
const chooser = find("#chooser", HTMLDialogElement);
const all = find("#choose-all", HTMLInputElement);
const members = find(".members", HTMLElement, chooser);

const visibility = () => find("#uploader [name=visibility]:checked", HTMLInputElement).value;
const choosesFirst = () => find("[name=choose]", HTMLInputElement, form).checked;
/** @param {HTMLElement} button */
const pathOf = (button) => button.closest("li")?.dataset.api ?? "";
const boxes = () => [...members.querySelectorAll("input")];
const ticked = () => boxes().filter((box) => box.checked);

/** @param {() => Promise<unknown>} start */
function begin(start) {
  return attempt(find("#import", HTMLElement), form, async () => {
    await start();
    toast("The import has started. It goes on if you close this page.");
    await refresh();
  });
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const body = { source: source.value, visibility: visibility(), select: choosesFirst() ? [] : undefined };
  begin(() => api("POST", "/api/imports", { body }).then(() => (source.value = "")));
});

onClick("#pick-torrent", () => torrent.click());
torrent.addEventListener("change", async () => {
  const [body] = torrent.files ?? [];
  const query = new URLSearchParams({ visibility: visibility(), select: choosesFirst() ? "none" : "" });
  const headers = { "Content-Type": "application/x-bittorrent" };
  if (body) await begin(() => request(`/api/imports?${query}`, { method: "POST", headers, body }));
  torrent.value = "";
});

/** @param {{index: number, path: string, size: number}} file */
function member(file) {
  const row = instance("#member");
  Object.assign(find("input", HTMLInputElement, row).dataset, { index: file.index, size: file.size });
  find("[dir]", HTMLElement, row).textContent = file.path;
  find(".small", HTMLElement, row).textContent = size(file.size);
  return row;
}

function tally() {
  const chosen = ticked();
  const bytes = chosen.reduce((sum, box) => sum + Number(box.dataset.size), 0);
  all.checked = chosen.length === members.childElementCount;
  all.indeterminate = chosen.length > 0 && !all.checked;
  find("#chosen", HTMLElement).textContent = `${count(chosen.length, "file")}, ${size(bytes)}`;
}

chooser.addEventListener("change", ({ target }) => {
  if (target === all) for (const box of boxes()) box.checked = all.checked;
  tally();
});

onClick("[data-action=choose]", async (button) => {
  const path = pathOf(button);
  const listing = await api("GET", `${path}/contents`).catch((error) => toast(reason(error)));
  if (!listing) return;
  members.replaceChildren();
  for (const file of listing.files) members.append(member(file));
  tally();
  const start = async () => {
    const select = ticked().map((box) => Number(box.dataset.index));
    if (select.length === 0) throw new Error("tick at least one file");
    await api("PATCH", path, { body: { select } });
  };
  open(chooser, start, "The import has started");
});

onClick("[data-action=restart]", (button) => actAtOnce(button, () => api("PATCH", pathOf(button), { body: {} }), "Trying again"));
onClick("[data-action=remove]", (button) => {
  const done = button.closest("[data-busy]") ? "The import was stopped" : "Dismissed";
  return actAtOnce(button, () => api("DELETE", pathOf(button)), done);
});

keepUp(1000, () => document.querySelector("#list [data-busy]") !== null && refresh());
