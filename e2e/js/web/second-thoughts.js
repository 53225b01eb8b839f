// Scenario: a user changes the visibility during a transfer, cancels too late, and uploads a file
// that they already have. None of this may cause a change that the user did not ask for.
import assert from "node:assert/strict";
import { askTestTo, params } from "../caller.js";
import { button, checkAccessibility, chooseFiles, runBrowserScenario, uploadLinks } from "./harness.js";

/**
 * Lets matching requests reach the gateway, but delays their responses until the returned `release`
 * function is called.
 */
async function delayResponses(page, url, method) {
  let release, arrived;
  const released = new Promise((resolve) => (release = resolve));
  const hasArrived = new Promise((resolve) => (arrived = resolve));
  await page.route(url, async (route) => {
    if (route.request().method() !== method) return route.fallback();
    const response = await route.fetch();
    arrived();
    await released;
    await route.fulfill({ response }).catch(() => {});
  });
  return { hasArrived, release };
}

await runBrowserScenario(
  async (newPage) => {
    const page = await newPage();
    await page.goto(params.link);
    const pick = (name) => page.getByRole("radio", { name: new RegExp(`^${name}`) }).first().check();
    const mine = async (list) => {
      const items = (await (await page.request.get(`/api/users/me/${list}`)).json())[list];
      return Object.fromEntries(items.map(({ name, visibility }) => [name, visibility]));
    };
    const startImport = async (name) => {
      await page.getByPlaceholder("A URL or a magnet").fill(`${params.site}/${name}`);
      await button(page, /^Import$/).click();
      await page.locator("[data-busy]", { hasText: name }).waitFor();
    };

    // Start an import as public, and switch to unlisted while the import runs.
    await pick("Public");
    await startImport("slow.txt");
    await pick("Unlisted");
    await page.getByText("will be unlisted too").waitFor();
    await askTestTo("let the site answer");
    await page.getByRole("link", { name: "slow.txt" }).waitFor();
    assert.equal((await mine("files"))["slow.txt"], "unlisted");

    // Cancel an import that has already finished, while the page still shows it as running.
    await startImport("late.txt");
    const refreshes = await delayResponses(page, `${params.url}/`, "GET");
    await askTestTo("let the site answer");
    while (!(await mine("files"))["late.txt"]) await page.waitForTimeout(50);
    await button(page, "Stop importing late.txt").click();
    await page.getByText("had already finished").waitFor();
    refreshes.release();

    // Upload a copy of a public photo as unlisted, under another name. The photo must not change.
    await pick("Public");
    await chooseFiles(page, "Choose files", params.photo);
    await uploadLinks(page, "photo.jpg");
    await pick("Unlisted");
    await chooseFiles(page, "Choose files", params.copy);
    await page.locator(".upload").getByText("You already have this as “photo.jpg”").waitFor();
    await checkAccessibility(page);
    assert.deepEqual(await mine("files"), { "photo.jpg": "public", "late.txt": "unlisted", "slow.txt": "unlisted" });

    // Cancel an upload that the gateway has received in full, but whose final response was lost.
    let isOffline = false;
    await page.route("**/api/uploads/*", async (route) => {
      const method = route.request().method();
      if (method === "PATCH") await route.fetch({ postData: "cancelled" });
      isOffline = method === "PATCH" || (isOffline && method !== "DELETE");
      return isOffline ? route.abort() : route.fallback();
    });
    await chooseFiles(page, "Choose files", params.cancelled);
    await page.getByText("Connection lost").waitFor();
    await button(page, "Cancel cancelled.txt").click();
    await page.locator(".upload").getByText("so it was not cancelled").waitFor();
    await page.unroute("**/api/uploads/*");

    // Switch a folder upload to unlisted while the gateway is unreachable.
    const sent = [];
    await page.route("**/api/collections", (route) => route.abort());
    await pick("Public");
    await chooseFiles(page, "Choose a folder", params.folder);
    await page.getByText("Connection lost").waitFor();
    await pick("Unlisted");
    page.on("request", (request) => request.url().endsWith("/api/collections") && sent.push(request.postDataJSON().visibility));
    await page.unroute("**/api/collections");
    const [folderPage] = await uploadLinks(page, "album");
    assert.deepEqual([await mine("collections"), new Set(sent)], [{ album: "unlisted" }, new Set(["unlisted"])]);

    // Rename a file on a stale "My files" page. The rename must not restore the old visibility.
    await page.goto("/files");
    const [photo] = (await (await page.request.get("/api/files")).json()).files;
    await button(page, "Edit photo.jpg").click();
    await page.request.patch(`/api/users/me/files/${photo.sha256}`, { data: { visibility: "unlisted" } });
    for (const [opener, name] of [[null, "renamed.jpg"], ["Edit album", "Holiday"]]) {
      if (opener) await button(page, opener).click();
      await page.getByRole("textbox", { name: "Name" }).fill(name);
      await button(page, "Save").click();
      await page.getByRole("link", { name }).waitFor();
    }
    assert.equal((await mine("files"))["renamed.jpg"], "unlisted");

    // A visitor with JavaScript disabled reports the folder.
    await page.goto(folderPage);
    await page.getByText("Report this folder").click();
    await checkAccessibility(page);
    const visitor = await newPage({ javaScriptEnabled: false });
    await visitor.goto(folderPage);
    await visitor.getByText("Report this folder").click();
    await visitor.getByLabel("What is wrong").selectOption("spam");
    await button(visitor, "Send report").click();
    await visitor.getByText("Your report is with").waitFor();
    await page.goto("/admin?view=reports");
    await page.getByText("About the whole folder").waitFor();
  },
  { expected: /409|ERR_FAILED/ },
);
