// Opens each URL in Chromium, and prints whether the document's script ran. The test's scripts show
// that they ran by setting the `ran` attribute on the root element.
import { inChromium } from "./browser.js";

await inChromium(async (page) => {
  const ran = [];
  for (const url of process.argv.slice(2)) {
    await page.goto(url);
    ran.push((await page.locator(":root").getAttribute("ran")) !== null);
  }
  return ran;
});
