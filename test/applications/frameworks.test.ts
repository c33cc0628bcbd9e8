// Applications that a framework builds, each run by `redoubt serve`.
import assert from "node:assert/strict";
import { globSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { describe, test } from "node:test";
import { makeProject, NO_TELEMETRY, serve } from "../support/applications.ts";
import { needsChromium, openPage } from "../support/browser.ts";
import { needsRoot } from "../support/prerequisites.ts";
import { until } from "../support/wait.ts";

const TELEMETRY_OFF = Object.entries(NO_TELEMETRY)
  .map(([name, value]) => `${name}=${value}\n`)
  .join("");

/** Where Next.js writes the pages that it regenerates. */
const PAGES = ".next/server/route-cache";

/** `directory` is the one that holds its .next. */
async function exerciseNext(t, server, directory) {
  const page = await openPage(t);
  const [image] = await Promise.all([page.waitForResponse(/_next\/image/), page.goto(server.url)]);
  assert.equal(image.headers()["content-type"], "image/webp");
  await page.waitForFunction(() => document.images[0].naturalWidth > 0);
  await until(() => globSync(".next/cache/images/**/*.webp", { cwd: directory }).length > 0, "the image to be cached");

  // The action redirects, for which Next.js fetches the page from itself.
  await page.getByLabel("Name").fill("Ada");
  const [action] = await Promise.all([
    page.waitForResponse((response) => "next-action" in response.request().headers()),
    page.getByRole("button", { name: "Sign" }).click(),
  ]);
  assert.match(action.headers()["content-type"], /text\/x-component/);
  await page.getByRole("heading", { name: "Thank you, Ada" }).waitFor();
  assert.doesNotMatch(server.output(), /failed to get redirect response/);

  const renderedAt = async () => Number(/<time>(\d+)/.exec((await server.request("/news")).text)[1]);
  for (let round = 0; round < 2; round++) {
    const now = Date.now();
    await until(async () => (await renderedAt()) > now, "the page to be regenerated");
  }
  await page.close();
}

describe("a built application runs unedited", { ...needsRoot, concurrency: 2 }, () => {
  test("Next.js", needsChromium, async (t) => {
    await t.test("by next start, with no flag", async (t) => {
      const project = await makeProject("next", { ".env": TELEMETRY_OFF });
      const server = await serve(t, project);
      await exerciseNext(t, server, project);
      assert.equal(await server.stop(), 0);
      // Regenerated pages stay in memory without it.
      assert.deepEqual(new Set(server.output().match(/(?<=to allow it, )[^"]*/g)), new Set([`add: --data ${PAGES}`]));
    });

    await t.test("standalone", async (t) => {
      const project = await makeProject("next", { ".env": TELEMETRY_OFF });
      const cwd = join(project, ".next/standalone");
      const server = await serve(t, project, [".next/standalone/server.js", "--data", join(cwd, PAGES)]);
      await exerciseNext(t, server, cwd);
      await until(() => readdirSync(join(cwd, PAGES)).length > 0, "a regenerated page to be written");
      await server.finish();
    });
  });

  test("Nuxt", async (t) => {
    const project = await makeProject("nuxt", { ".env": `${TELEMETRY_OFF}NUXT_PUBLIC_SHOP="The Tea House"\n` });
    const server = await serve(t, project, [".output/server/index.mjs"]);
    assert.equal((await server.post("/api/teas", { name: "Oolong" })).status, 201);
    const { text } = await server.request("/");
    assert.match(text, /<h1>The Tea House<\/h1>.*<li>Oolong<\/li>/s);
    const script = await server.request(/src="(\/_nuxt\/[^"]+\.js)"/.exec(text)[1]);
    assert.match(script.headers["content-type"], /javascript/);
    await server.finish();
  });

  test("SvelteKit", async (t) => {
    const server = await serve(t, await makeProject("sveltekit"), ["build/index.js"]);
    const submit = (origin) =>
      server.request("/", {
        method: "POST",
        headers: { origin, accept: "text/html", "content-type": "application/x-www-form-urlencoded" },
        body: "task=Buy+tea",
      });
    assert.equal((await submit("https://elsewhere.test")).status, 403);
    assert.equal((await submit(server.url)).status, 303);
    const { text } = await server.request("/");
    assert.ok(text.includes(`<h1>${server.url}</h1>`), text);
    assert.equal(text.match(/<li>Buy tea<\/li>/g).length, 1);
    await server.finish();
  });
});
