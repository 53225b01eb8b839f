import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

export function launch(...args) {
  const executablePath = execFileSync("sh", ["-c", "command -v chromium"]).toString().trim();
  return chromium.launch({ executablePath, args: ["--no-proxy-server", ...args] });
}

/** Runs `visit` with a page in the system's Chromium, and prints its result as JSON. */
export async function inChromium(visit) {
  const browser = await launch();
  try {
    console.log(JSON.stringify(await visit(await browser.newPage())));
  } finally {
    await browser.close();
  }
}
