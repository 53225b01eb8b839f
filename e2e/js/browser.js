import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

/** Runs `visit` with a page in the system's Chromium, and prints its result as JSON. */
export async function inChromium(visit) {
  const executablePath = execFileSync("sh", ["-c", "command -v chromium"]).toString().trim();
  const browser = await chromium.launch({ executablePath, args: ["--no-proxy-server"] });
  try {
    console.log(JSON.stringify(await visit(await browser.newPage())));
  } finally {
    await browser.close();
  }
}
