// Scenario: a user uploads seven files at once. Before the uploads finish, the user opens a second
// tab, reloads the page, and is signed out.
import assert from "node:assert/strict";
import { params } from "../caller.js";
import { button, checkAccessibility, chooseFiles, runBrowserScenario, throttle } from "./harness.js";

await runBrowserScenario(async (newPage) => {
  const page = await newPage({ permissions: ["clipboard-read", "clipboard-write"] });
  page.on("dialog", (dialog) => dialog.accept());
  const limit = await throttle(page);
  const names = () => page.locator(".upload .name").allInnerTexts();
  const inOrder = params.files.map((path) => path.split("/").pop());
  await page.goto(params.link);
  await limit(200_000);
  await page.getByRole("radio", { name: /^Public/ }).check();
  await chooseFiles(page, "Choose files", params.files);
  await page.locator(".upload:first-child[data-state=sending]").waitFor();
  assert.deepEqual(await names(), inOrder);
  await button(page, "Pause all").click();
  await button(page, "Resume all").waitFor();
  await checkAccessibility(page);

  const second = await page.context().newPage();
  await second.goto("/");
  await second.waitForFunction(() => !document.querySelector(".upload"));

  await page.reload();
  await page.getByText("0 of 7 uploaded").waitFor();
  assert.deepEqual(await names(), inOrder);
  await limit();
  await page.getByRole("radio", { name: /^Unlisted/ }).check();
  await chooseFiles(page, "Choose files", params.namesake);
  await page.getByText("1 of 8 uploaded").waitFor();

  const cookies = await page.context().cookies();
  await page.context().clearCookies();
  await chooseFiles(page, "Choose files", params.files);
  await page.locator(".upload").getByText("You have been signed out").nth(6).waitFor();
  await page.context().addCookies(cookies);
  await button(page, "Resume all").click();
  await page.getByText("8 of 8 uploaded").waitFor();
  await button(page, "Copy all links").click();
  await page.getByText("Copied").waitFor();
  assert.equal(new Set((await page.evaluate(() => navigator.clipboard.readText())).split("\n")).size, 8);
  await checkAccessibility(page);
}, { expected: /status of 401/ });
