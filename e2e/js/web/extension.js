// Scenario: a user signs in with a Nostr browser extension (NIP-07), and then uploads, renames and
// searches their files.
import assert from "node:assert/strict";
import { finalizeEvent, generateSecretKey, getPublicKey } from "nostr-tools/pure";
import { askTestTo, params } from "../caller.js";
import { button, checkAccessibility, chooseFiles, runBrowserScenario, uploadLinks } from "./harness.js";

const NAME = `<img src=x onerror="console.error(1)"> & "報告".txt`;

await runBrowserScenario(async (newPage) => {
  const [page, key] = [await newPage(), generateSecretKey()];
  await page.goto("/files");
  await checkAccessibility(page);
  await page.getByRole("main").getByRole("link", { name: "Sign in" }).click();
  await button(page, "Sign in with an extension").click();
  await page.getByRole("alert").getByText("no Nostr extension").waitFor();
  await checkAccessibility(page);
  let agrees = false;
  await page.exposeFunction("sign", (event) => (agrees ? finalizeEvent(event, key) : Promise.reject(new Error("no"))));
  await page.evaluate(() => (window.nostr = { signEvent: window.sign }));
  await button(page, "Sign in with an extension").click();
  await page.getByRole("alert").getByText("did not sign").waitFor();
  agrees = true;
  await button(page, "Sign in with an extension").click();
  await button(page, "Sign out").waitFor();
  assert.equal((await (await page.request.get("/api/users/me")).json()).pubkey, getPublicKey(key));

  await chooseFiles(page, "Choose files", [params.tooLarge, params.broken, params.empty]);
  await page.locator(".upload").getByText("your whole quota is 1.0 MB").waitFor();
  await page.getByText("could not be prepared for streaming: this file is damaged").waitFor();
  assert.deepEqual((await uploadLinks(page, "empty")).map(Boolean), [true, false, false]);
  await page.evaluate((name) => {
    const clipboardData = new DataTransfer();
    clipboardData.items.add(new File(["<script>console.error(2)</script>"], name));
    document.body.dispatchEvent(new ClipboardEvent("paste", { clipboardData, bubbles: true }));
  }, NAME);
  const [link] = await uploadLinks(page, NAME);
  await checkAccessibility(page);
  await page.getByLabel(`Who can find ${NAME}`).selectOption("public");
  await page.locator("select.public").waitFor();

  await page.goto(link);
  assert.equal(await page.getByRole("heading", { level: 1 }).innerText(), NAME);
  assert.equal(await page.locator("pre").innerText(), "<script>console.error(2)</script>");
  await checkAccessibility(page);

  await page.goto("/files");
  await page.getByText("of 1.0 MB used").waitFor();
  await page.getByText("This file is damaged").waitFor();
  await checkAccessibility(page);
  await askTestTo("hold ffmpeg up");
  await button(page, "Try again").click();
  await page.locator("[data-busy]").waitFor();
  await askTestTo("let ffmpeg run");
  await button(page, "Try again").waitFor();

  await button(page, `Edit ${NAME}`).click();
  assert.ok(await page.getByRole("radio", { name: /^Public/ }).isChecked());
  await page.getByRole("textbox", { name: "Name" }).fill("x".repeat(2000));
  await page.keyboard.press("Enter");
  await page.getByRole("alert").getByText("at most 1024 bytes").waitFor();
  await checkAccessibility(page);
  await page.getByRole("textbox", { name: "Name" }).fill("Résumé.txt");
  await page.getByRole("radio", { name: /^Unlisted/ }).check();
  await button(page, "Save").click();
  await page.locator("li", { hasText: "Résumé.txt" }).getByText("Unlisted").waitFor();

  await page.getByRole("searchbox").pressSequentially("RÉS");
  await page.getByRole("link", { name: "empty" }).waitFor({ state: "detached" });
  assert.deepEqual(await page.locator(".rows .name").allInnerTexts(), ["Résumé.txt"]);
  await page.getByRole("searchbox").pressSequentially(" zzz");
  await page.getByText("Nothing matches").waitFor();
  await checkAccessibility(page);
  await page.getByRole("searchbox").clear();
  await page.getByRole("link", { name: "empty" }).waitFor();
  assert.equal(await page.locator(".rows li").count(), 3);
}, { expected: /status of 400/ });
