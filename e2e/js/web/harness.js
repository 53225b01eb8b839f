// Helpers for browser scenarios in Chromium. A scenario fails if a page logs a console error or
// makes a request to another host, or if `checkAccessibility` finds a page inaccessible or too
// wide.
import assert from "node:assert/strict";
import axe from "axe-core";
import { launch } from "../browser.js";
import { finish, params } from "../caller.js";

const VIEWPORTS = [{ width: 360, height: 740 }, { width: 1280, height: 800 }];

/**
 * Runs a scenario, and sends its result to the Python test. `expected` matches the console errors
 * that the scenario causes on purpose.
 */
export async function runBrowserScenario(run, { expected = /$^/, flags = [] } = {}) {
  const browser = await launch(...flags);
  const faults = [];
  const newPage = async (options = {}) => {
    const context = await browser.newContext({ baseURL: params.url, ...options });
    context.setDefaultTimeout(60_000);
    context.on("console", (message) => message.type() === "error" && !expected.test(message.text()) && faults.push(message.text()));
    context.on("weberror", (failure) => faults.push(failure.error().stack));
    context.on("request", (request) => /^(data|blob):/.test(request.url()) || request.url().startsWith(params.url) || faults.push(request.url()));
    return context.newPage();
  };
  try {
    const result = await run(newPage);
    assert.deepEqual(faults, []);
    await browser.close();
    finish(result);
  } catch (error) {
    const pages = browser.contexts().flatMap((context) => context.pages());
    console.error(error, faults, await Promise.all(pages.map((page) => page.innerText("main", { timeout: 1000 }).catch(String))));
    await browser.close();
    process.exit(1);
  }
}

/**
 * Asserts that the page passes axe's accessibility rules and does not scroll sideways. The page is
 * checked at phone and desktop widths, in the dark and light themes.
 */
export async function checkAccessibility(page) {
  await page.evaluate(axe.source);
  for (const viewport of VIEWPORTS) {
    await page.setViewportSize(viewport);
    for (const colorScheme of ["dark", "light"]) {
      await page.emulateMedia({ colorScheme, reducedMotion: "reduce" });
      const { violations } = await page.evaluate(() => window.axe.run({ preload: false }));
      const found = violations.flatMap(({ id, nodes }) => nodes.map((node) => `${id}: ${node.html} ${node.failureSummary}`));
      assert.deepEqual(found, [], `${page.url()} at ${viewport.width}, ${colorScheme}`);
    }
    assert.ok((await page.evaluate(() => document.documentElement.scrollWidth)) <= viewport.width, `${page.url()} is too wide`);
  }
}

export const button = (within, name) => within.getByRole("button", { name });

export async function chooseFiles(page, buttonName, paths) {
  // Chromium lets only the foreground tab open a folder picker.
  await page.bringToFront();
  const [chooser] = await Promise.all([page.waitForEvent("filechooser"), button(page, buttonName).click()]);
  await chooser.setFiles(paths);
}

/** Waits for the named upload to finish, and returns its link, magnet link and .torrent URL. */
export async function uploadLinks(page, name) {
  const card = page.locator(".upload[data-state=done]", { has: page.getByRole("heading", { name, exact: true }) });
  await card.waitFor();
  return card.locator("input").evaluateAll((fields) => fields.map((field) => field.value));
}

/**
 * Returns a function that limits the page's upload speed, in bytes per second. Call that function
 * with no argument to remove the limit.
 */
export async function throttle(page) {
  const devtools = await page.context().newCDPSession(page);
  await devtools.send("Network.enable");
  return (uploadThroughput = -1) => devtools.send("Network.emulateNetworkConditions", { offline: false, latency: 0, downloadThroughput: -1, uploadThroughput });
}
