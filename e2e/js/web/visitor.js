// Scenario: a visitor who is not signed in opens each kind of share page, the Browse page and the
// Status page.
import assert from "node:assert/strict";
import { askTestTo, params } from "../caller.js";
import { checkAccessibility, runBrowserScenario } from "./harness.js";

await runBrowserScenario(async (newPage) => {
  const { audio, image, other } = params.pages;
  const plain = await newPage({ javaScriptEnabled: false });
  await plain.goto(other);
  assert.equal(await plain.getByRole("button").count(), 0);
  const [download] = await Promise.all([plain.waitForEvent("download"), plain.getByRole("link", { name: "Download" }).click()]);
  assert.equal(download.suggestedFilename(), "other.bin");
  await plain.goto("/browse");
  await plain.getByRole("searchbox").fill("tone");
  await Promise.all([plain.waitForURL(/q=tone/), plain.keyboard.press("Enter")]);
  assert.deepEqual(await plain.locator(".tiles .name").allInnerTexts(), ["tone.mp3"]);

  const page = await newPage();
  await page.goto(audio);
  await page.waitForFunction(() => document.querySelector("audio").duration > 1);
  await checkAccessibility(page);
  await page.goto(image);
  assert.equal(await page.locator(".picture img").evaluate((img) => img.naturalWidth), 320);
  await checkAccessibility(page);
  await page.goto(other);
  await page.getByText("QR code and checksum").click();
  await checkAccessibility(page);
  await askTestTo("announce a leecher");
  await page.locator("[data-count=leechers]", { hasText: "1" }).waitFor();

  await page.goto("/browse");
  await page.getByRole("link", { name: "Followed" }).click();
  await page.getByRole("link", { name: "Magnet of <b>theirs.txt" }).first().waitFor();
  await checkAccessibility(page);
  await page.goto("/f/0123");
  await checkAccessibility(page);

  await page.goto("/status");
  await page.getByText("Everything is working").waitFor();
  const figure = (name) => page.locator(".graph dl div", { hasText: name }).locator("dd");
  await figure("In swarms").getByText("1").waitFor();
  const downloading = setInterval(() => page.request.get(params.webseed).catch(() => {}), 200);
  await figure("Web seed").getByText(/[kM]B\/s/).waitFor();
  await figure("Hits").getByText(/^[1-9]/).waitFor();
  clearInterval(downloading);
  assert.equal(await figure("BitTorrent").innerText(), "0 B/s");
  await checkAccessibility(page);
  await askTestTo("stop the relay");
  await page.getByText("Serving, but something needs attention").waitFor();
  await askTestTo("kill");
  await page.getByText("The gateway is not answering").waitFor();
  await checkAccessibility(page);
}, { expected: /status of 404|net::ERR_/ });
