// Scenario: a user imports a URL and selected files of a torrent, and cancels a slow import.
import assert from "node:assert/strict";
import { params } from "../caller.js";
import { button, checkAccessibility, chooseFiles, runBrowserScenario } from "./harness.js";

await runBrowserScenario(
  async (newPage) => {
    const page = await newPage();
    const row = (name) => page.getByRole("list", { name: "Imports" }).getByRole("listitem").filter({ hasText: name });
    const start = async (source) => {
      await page.getByLabel("Or have the gateway fetch it").fill(source);
      await page.keyboard.press("Enter");
    };
    await page.goto(params.link);
    await start("not a link");
    await page.getByRole("alert").getByText("A source is an http or https URL").waitFor();
    await start(`${params.site}album/a.txt`);
    await row("a.txt").getByText("5 B · Imported").waitFor();
    await start(`${params.site}%3Cb%3Emissing`);
    await row("<b>missing").getByText("answered 404").waitFor();
    await start(`${params.site}slow`);
    await row("slow").getByText("Fetching").waitFor();

    await page.getByLabel("Let me pick").check();
    await chooseFiles(page, "Open a .torrent", params.torrent);
    await button(row("album"), "Pick files").waitFor();
    await page.reload();
    await checkAccessibility(page);
    await button(row("album"), "Pick files").click();
    await button(page, "Import these").click();
    await page.getByRole("alert").getByText("Tick at least one file").waitFor();
    await page.getByRole("checkbox", { name: "All" }).check();
    await page.getByRole("checkbox", { name: "disc 2/large" }).uncheck();
    assert.equal(await page.locator("#chosen").innerText(), "3 files, 70.0 kB");
    await checkAccessibility(page);
    await button(page, "Import these").click();

    await button(row("slow"), "Stop importing").click();
    await row("slow").waitFor({ state: "detached" });
    await row("album").getByRole("link").click();
    await page.getByText("3 files").first().waitFor();
    return page.url();
  },
  { expected: /status of 400/ },
);
