import { chromium } from "playwright-core";
import { findProgram, unless } from "./prerequisites.ts";

const executablePath = process.env.CHROMIUM ?? findProgram("chromium") ?? findProgram("chromium-browser");

export const needsChromium = unless(executablePath !== undefined, "needs chromium");

/** A page in a headless Chromium that accepts self-signed certificates and can reach only this machine, also by `names`. */
export async function openPage(t, names = []) {
  const browser = await chromium.launch({
    // Without a UTF-8 locale, it gives up a download's name that is not ASCII.
    env: { ...process.env, LC_ALL: "C.UTF-8" },
    executablePath,
    args: [
      "--disable-gpu",
      "--disable-quic",
      "--no-proxy-server",
      `--host-resolver-rules=${names.map((name) => `MAP ${name} 127.0.0.1, `).join("")}MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1`,
    ],
  });
  t.after(() => browser.close());
  return (await browser.newContext({ ignoreHTTPSErrors: true })).newPage();
}
