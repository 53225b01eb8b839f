// Scenario: a user reports two blobs with nostr-tools. An admin dismisses one report, takes down
// the other file, and bans the owner.
import assert from "node:assert/strict";
import { finalizeEvent, generateSecretKey } from "nostr-tools/pure";
import { params } from "../caller.js";
import { button, checkAccessibility, runBrowserScenario } from "./harness.js";

await runBrowserScenario(async (newPage) => {
  const page = await newPage();
  const open = async (list, text) => {
    await page.getByRole("navigation", { name: "Lists" }).getByRole("link", { name: list }).click();
    await page.locator("#list").getByText(text).first().waitFor();
    await checkAccessibility(page);
  };
  await page.goto(params.link);
  // The admin's key is random, so its width varies. Display the widest possible key, so that the
  // layout check covers the worst case.
  await page.locator(".account span").evaluate((key) => key.replaceChildren("npub1mmmm…mmmm"));
  await checkAccessibility(page);
  await page.getByRole("link", { name: "Admin" }).click();
  await open("Reports", "No open reports");
  const tags = params.hashes.map((hash) => ["x", hash, "illegal"]);
  const data = finalizeEvent({ kind: 1984, created_at: Math.floor(Date.now() / 1000), content: "<b>Look</b> at this", tags }, generateSecretKey());
  assert.equal((await page.request.put("/report", { data })).status(), 200);

  await open("Reports", "<b>Look</b> at this");
  await button(page, "Dismiss the reports of fine.txt").click();
  await page.getByRole("link", { name: "Reports (1)" }).waitFor();
  await page.getByRole("link", { name: "who has it" }).click();
  await button(page, "Take down <i>bad.txt").click();
  await page.getByLabel("Reason").fill("a court order");
  await checkAccessibility(page);
  await button(page.getByRole("dialog"), "Take down").click();
  await page.getByText("Nothing matches").waitFor();

  await open("Taken down", "a court order");
  await open("Jobs", "No jobs");
  await open("Files", "fine.txt");
  await open("Users", "8 B used");
  await button(page, /^Ban npub/).click();
  await page.getByLabel("Also delete").check();
  await button(page.getByRole("dialog"), "Ban").click();
  await button(page, /^Lift the ban/).waitFor();
  await open("Log", "ban and remove");
  assert.deepEqual(await page.locator(".rows strong").allInnerTexts(), ["ban and remove", "takedown", "dismiss"]);
});
