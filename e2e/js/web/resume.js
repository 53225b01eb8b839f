// Scenario: an upload resumes after a pause, a killed and restarted gateway, and a page reload. The
// page is served over plain HTTP, as on a home network, and the user is not signed in.
import assert from "node:assert/strict";
import { askTestTo, params } from "../caller.js";
import { button, checkAccessibility, chooseFiles, runBrowserScenario, throttle, uploadLinks } from "./harness.js";

await runBrowserScenario(async (newPage) => {
  const page = await newPage();
  page.on("dialog", (dialog) => dialog.accept());
  const offsets = [];
  page.on("request", (request) => request.method() === "PATCH" && offsets.push(Number(request.headers()["upload-offset"])));
  const limit = await throttle(page);
  const card = page.locator(".upload").first();
  const reaches = (share) => page.waitForFunction((share) => document.querySelector("[data-state=sending] progress")?.value > share, share);
  await page.goto("/");
  assert.equal(await page.evaluate(() => isSecureContext), false);
  await limit(4e6);

  await chooseFiles(page, "Choose files", params.file);
  await card.getByText(/ MB of 60.0 MB · [\d.]+ MB\/s · \d+ s left/).waitFor();
  await button(card, "Cancel").click();
  await card.waitFor({ state: "detached" });
  await askTestTo("wait until nothing is unfinished");
  offsets.length = 0;

  await chooseFiles(page, "Choose files", params.file);
  await reaches(0.1);
  await button(card, "Pause").click();
  await card.getByText("Paused").waitFor();
  await checkAccessibility(page);
  await button(card, "Resume").click();
  await reaches(0.25);
  await card.getByRole("combobox").selectOption("public");
  await reaches(0.4);

  await askTestTo("kill");
  await card.getByText("Connection lost").waitFor();
  await askTestTo("start");
  await reaches(0.55);

  await page.reload();
  await card.getByText("Choose or drop the same file to go on").waitFor();
  await checkAccessibility(page);
  await limit();
  await chooseFiles(page, "Choose again", params.file);
  const file = await uploadLinks(page, "film.bin");
  assert.ok(offsets.length >= 5 && offsets.every((offset, index) => index === 0 || offset > offsets[index - 1]), `${offsets}`);
  await button(card, "Copy link").click();
  await page.getByText("Copied").waitFor();

  // Upload a folder by drag and drop. The folder's small files finish before the page is reloaded,
  // and must not be sent again afterwards.
  const devtools = await page.context().newCDPSession(page);
  const drop = async () => {
    for (const type of ["dragEnter", "dragOver", "drop"]) {
      await devtools.send("Input.dispatchDragEvent", { type, x: 50, y: 300, data: { items: [], files: [params.folder], dragOperationsMask: 1 } });
    }
  };
  await limit(2e6);
  await drop();
  await askTestTo("wait until the small files are stored");
  await reaches(0.15);
  await page.reload();
  await card.getByText("the same folder").waitFor();
  await limit();
  await askTestTo("add a file to the folder");
  offsets.length = 0;
  await drop();
  const folder = await uploadLinks(page, "album");
  assert.ok(offsets.length === 2 && Math.max(...offsets) > 0, `${offsets}`);
  await page.reload();
  assert.deepEqual([await uploadLinks(page, "film.bin"), await uploadLinks(page, "album")], [file, folder]);
  return { file, folder };
}, { expected: /net::ERR_/, flags: ["--host-resolver-rules=MAP nas.test 127.0.0.1"] });
