// Scenario: a user signs in with NDK's remote signer (NIP-46), first by pasting the signer's
// bunker:// address, and then by having the signer accept the gateway's invitation.
import assert from "node:assert/strict";
import NDK, { NDKNip46Backend, NDKPrivateKeySigner } from "@nostr-dev-kit/ndk";
import WebSocket from "ws";
import { params } from "../caller.js";
import { button, checkAccessibility, runBrowserScenario } from "./harness.js";

globalThis.WebSocket = WebSocket;
const key = NDKPrivateKeySigner.generate();
const ndk = new NDK({ explicitRelayUrls: [params.relay], enableOutboxModel: false, autoConnectUserRelays: false });
await ndk.connect();
let permit;
const signer = new NDKNip46Backend(ndk, key, (request) => permit(request));
signer.applyToken = async (_, secret) => assert.equal(secret, "s3cret");
await signer.start();

await runBrowserScenario(async (newPage) => {
  const signedInAs = async (page) => {
    await button(page, "Sign out").waitFor();
    return (await (await page.request.get("/api/users/me")).json()).pubkey;
  };
  let page = await newPage();
  const connect = async (address) => {
    await page.getByLabel("Your signer’s address").fill(address);
    await button(page, "Connect").click();
  };
  const address = ` bunker://${key.pubkey}?relay=${encodeURIComponent(params.relay)}&secret=s3cret `;
  await page.goto("/sign-in");
  page.on("request", (request) => assert.ok(!request.postData()?.includes(key.nsec)));
  await connect(key.nsec);
  await page.getByRole("alert").getByText("your secret key").waitFor();

  permit = async ({ method }) => method !== "sign_event";
  await connect(address);
  await page.getByRole("alert").getByText('The signer says "Not authorized"').waitFor();

  // The gateway must reject any signed event other than the one that it asked for. For example, a
  // relay collects signed NIP-42 events (kind 22242) from its users, and must not be able to sign
  // in here with those events.
  permit = async () => true;
  const honest = signer.handlers.sign_event;
  for (const change of [{ kind: 22242 }, { tags: (await (await page.request.post("/api/session/challenge")).json()).tags }]) {
    signer.setStrategy("sign_event", {
      handle: (backend, id, client, [event]) => honest.handle(backend, id, client, [JSON.stringify({ ...JSON.parse(event), ...change })]),
    });
    await page.reload();
    await connect(address);
    await page.getByRole("alert").getByText("signed something else").waitFor();
  }
  signer.setStrategy("sign_event", honest);

  permit = async ({ id, pubkey, method }) => {
    if (method !== "sign_event") return true;
    await signer.rpc.sendResponse(id, pubkey, "auth_url", undefined, "https://signer.invalid/approve");
    await page.getByRole("link", { name: "Approve at signer.invalid" }).waitFor();
    return true;
  };
  await connect(address);
  assert.equal(await signedInAs(page), key.pubkey);

  permit = async () => true;
  page = await newPage();
  await page.goto("/sign-in");
  await button(page, "Show a code to scan").click();
  const invitation = new URL(await page.getByRole("link", { name: "Open in a signer app" }).getAttribute("href"));
  await checkAccessibility(page);
  await page.locator("#invitation .qr").screenshot({ path: params.qr });
  const stranger = new NDKNip46Backend(ndk, NDKPrivateKeySigner.generate(), permit);
  await stranger.start();
  await stranger.rpc.sendResponse("1", invitation.host, "ack");
  await signer.rpc.sendResponse("2", invitation.host, invitation.searchParams.get("secret"));
  assert.equal(await signedInAs(page), key.pubkey);
  return invitation.href;
});
