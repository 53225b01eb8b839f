// The sign-in page. The user signs in with a Nostr browser extension (NIP-07), or with a remote
// signer (NIP-46), which the gateway contacts on the page's behalf.

import { api, RequestError, sleep } from "./lib/api.js";
import { copy } from "./lib/copy.js";
import { find, onClick, runWithBusyButton } from "./lib/dom.js";

const POLL_INTERVAL = 700;

const remote = find("#remote", HTMLElement);
const form = find("#bunker", HTMLFormElement);
const waiting = find("#waiting", HTMLElement);
const opener = find("#open-signer", HTMLAnchorElement);
const approval = find("#approve", HTMLAnchorElement);
let stop = new AbortController();

onClick("#extension button", (button) =>
  runWithBusyButton(button, find("#extension", HTMLElement), async () => {
    const { nostr } = /** @type {{nostr?: {signEvent(event: object): Promise<object>}}} */ (window);
    if (!nostr) throw new Error("this browser has no Nostr extension; install one and reload, or use a remote signer");
    const unsigned = await api("POST", "/api/session/challenge");
    const signed = await Promise.resolve(nostr.signEvent(unsigned)).catch(() => null);
    if (!signed) throw new Error("the extension did not sign; unlock it, and approve the request");
    await api("POST", "/api/session", { headers: { Authorization: `Nostr ${btoa(JSON.stringify(signed))}` } });
    location.replace("/");
  }),
);

/**
 * @param {HTMLElement} button
 * @param {string} [bunker]
 */
function signInRemotely(button, bunker) {
  return runWithBusyButton(button, remote, async () => {
    // Catch a pasted secret key (nsec) here. The gateway would reject it too, but a secret key must
    // never be sent to the gateway at all.
    if (/nsec1/i.test(bunker ?? "")) throw new Error("that is your secret key, which no site should get; paste your signer's bunker:// address");
    const { id, invitation, qr } = await api("POST", "/api/session/remote", { body: { bunker } });
    find("#invitation", HTMLElement).hidden = !invitation;
    if (invitation) {
      find("img", HTMLImageElement, waiting).src = `data:image/svg+xml,${encodeURIComponent(qr)}`;
      opener.href = invitation;
    }
    stop = new AbortController();
    [form.hidden, waiting.hidden, approval.hidden] = [true, false, true];
    waiting.focus();
    try {
      await waitForSigner(id, stop.signal);
      location.replace("/");
    } catch (error) {
      [form.hidden, waiting.hidden] = [false, true];
      button.focus();
      if (!stop.signal.aborted) throw error;
    }
  });
}

/**
 * Polls the gateway until the remote signer has signed the user in. Throws if the sign-in fails.
 * @param {string} id
 * @param {AbortSignal} signal
 */
async function waitForSigner(id, signal) {
  for (;;) {
    await sleep(POLL_INTERVAL, signal);
    // Keep polling after a transient error, because a phone drops the browser's connections while
    // the user is in the signer app.
    const state = await api("POST", "/api/session/remote/status", { body: { id }, signal }).catch((error) => {
      if (error instanceof RequestError && error.isTransient) return {};
      throw error;
    });
    if (state.status === "done") return;
    if (state.status === "failed") throw new Error(state.error);
    if (state.approve_at) {
      approval.href = state.approve_at;
      approval.textContent = `Approve at ${approval.hostname}`;
      approval.hidden = false;
    }
  }
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const address = find("input", HTMLInputElement, form).value;
  signInRemotely(find("button", HTMLElement, form), address);
});
onClick("#invite", signInRemotely);
onClick("#copy-invitation", () => copy(opener.href));
onClick("#stop", () => stop.abort());
