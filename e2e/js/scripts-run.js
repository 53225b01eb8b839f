// Opens each URL, and prints whether a script in it marked the document.
import { inChromium } from "./browser.js";

await inChromium(async (page) => {
  const ran = [];
  for (const url of process.argv.slice(2)) {
    await page.goto(url);
    ran.push((await page.locator(":root").getAttribute("ran")) !== null);
  }
  return ran;
});
