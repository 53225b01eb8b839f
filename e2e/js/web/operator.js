// Scenario: the operator signs in with the one-time link, uploads a video and a folder, plays and
// downloads them from their share pages, and deletes the video.
import assert from "node:assert/strict";
import { askTestTo, params } from "../caller.js";
import { button, checkAccessibility, chooseFiles, runBrowserScenario, uploadLinks } from "./harness.js";

await runBrowserScenario(async (newPage) => {
  const page = await newPage({ permissions: ["clipboard-read", "clipboard-write"] });
  await page.goto(params.link);
  assert.equal(page.url(), `${params.url}/`);
  assert.equal(await page.evaluate(() => document.cookie), "");
  await checkAccessibility(page);
  await page.goto("/files");
  await page.getByText("No files yet").waitFor();
  await checkAccessibility(page);

  await page.getByRole("link", { name: "Upload a file" }).click();
  await page.getByRole("radio", { name: /^Public/ }).check();
  await chooseFiles(page, "Choose files", params.video);
  const video = await uploadLinks(page, "clip.mov");
  await button(page, "Copy magnet").click();
  await page.getByText("Copied").waitFor();
  assert.equal(await page.evaluate(() => navigator.clipboard.readText()), video[1]);
  await page.locator(".upload .qr").screenshot({ path: params.qr });

  // The test keeps the conversion paused until all three pages have shown their progress bars.
  const [files, share] = [await page.context().newPage(), await newPage()];
  await files.goto("/files");
  await share.goto(video[0]);
  await share.getByText("will play here in a moment").waitFor();
  for (const waiting of [page, files, share]) {
    await waiting.getByRole("progressbar", { name: "Preparing for streaming" }).waitFor();
    await checkAccessibility(waiting);
  }
  await askTestTo("let ffmpeg run");
  await page.getByText("Ready to stream").waitFor();
  await files.locator("[data-busy]").waitFor({ state: "detached" });
  for (const owners of [page, files]) {
    await owners.getByText("says where it was filmed").waitFor();
    await owners.waitForFunction(() => document.querySelector(".thumb img")?.naturalWidth > 0);
    await checkAccessibility(owners);
  }
  await share.locator("video").waitFor();
  await share.reload();
  await checkAccessibility(share);
  const player = share.locator("video");
  await player.evaluate((video) => Object.assign(video, { muted: true, currentTime: 7 }).play());
  await share.waitForFunction(() => document.querySelector("video").currentTime > 7.2);
  assert.equal(await player.evaluate((video) => video.videoHeight), 720);
  await share.getByRole("link", { name: "360p" }).click();
  await share.waitForFunction(() => document.querySelector("video").ended);
  const [height, from] = await player.evaluate((video) => [video.videoHeight, video.played.start(video.played.length - 1)]);
  assert.ok(height === 360 && from >= 7, `${height}p from ${from} s`);
  assert.ok(await share.locator("#unplayable").isHidden());

  await page.getByRole("radio", { name: /^Unlisted/ }).check();
  await chooseFiles(page, "Choose a folder", params.folder);
  const folder = await uploadLinks(page, "album");
  await share.goto(folder[0]);
  await checkAccessibility(share);
  const [download] = await Promise.all([share.waitForEvent("download"), share.getByRole("link", { name: "Download all as ZIP" }).click()]);
  await download.saveAs(params.zip);
  await share.goto("/browse");
  assert.deepEqual(await share.locator(".tiles .name").allInnerTexts(), ["clip.mov"]);
  await checkAccessibility(share);

  // Delete the video using only the keyboard.
  await files.reload();
  await button(files, "Delete clip.mov").press("Enter");
  await checkAccessibility(files);
  await files.keyboard.press("Tab");
  await files.keyboard.press("Enter");
  await files.getByRole("link", { name: "clip.mov" }).waitFor({ state: "detached" });
  assert.equal(await files.evaluate(() => document.activeElement.textContent), "album");

  await button(files, "Sign out").click();
  await files.getByText("Sign in to upload").waitFor();
  await checkAccessibility(files);
  return { video, folder };
});
