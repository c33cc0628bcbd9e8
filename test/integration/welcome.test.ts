import assert from "node:assert/strict";
import { cpSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { needsChromium, openPage } from "../support/browser.ts";
import { makeCertificate } from "../support/certificates.ts";
import { curl } from "../support/client.ts";
import { needs } from "../support/prerequisites.ts";
import { makeDirectory, repository, runCommand, startServer } from "../support/server.ts";

const shipped = (name) => readFileSync(join(repository, "conf", name), "utf8");
const unset = { REDOUBT_HOST: undefined, REDOUBT_PORT: undefined, REDOUBT_APP: undefined };

const directory = makeDirectory({ "conf/conf.d/workers.conf": "workers 1" });
cpSync(join(repository, "examples/welcome"), join(directory, "examples/welcome"), { recursive: true });
const server = await startServer(
  { after },
  { directory, config: shipped("redoubt.conf"), env: { ...unset, REDOUBT_PORT: "0" } },
);

test("the shipped configuration listens on localhost, port 8443", async () => {
  const args = ["check", "--json", "-c", "redoubt.conf"];
  const { stdout } = await runCommand(args, { cwd: directory, env: { ...process.env, ...unset } });
  const [{ tls, bindings }] = JSON.parse(stdout).servers;
  assert.deepEqual({ tls, bindings }, { tls: true, bindings: [{ host: "localhost", port: 8443 }] });
});

test("curl gets the page and the handlers' answers over HTTPS", needs("curl"), async () => {
  assert.match(await curl("--insecure", server.url("/")), /<h1>Redoubt is running<\/h1>/);
  assert.equal(await curl("--insecure", server.url("/hello")), "Hello, World!");
});

test("Chromium loads all of the page, which shows a handler's answer", needsChromium, async (t) => {
  const page = await openPage(t);
  const problems = [];
  page.on("console", (message) => problems.push(message.text()));
  page.on("pageerror", (error) => problems.push(error.message));
  await page.goto(server.url("/"));

  const answer = await page.locator("#answer", { hasNotText: "…" }).textContent();
  assert.deepEqual(JSON.parse(answer), { host: "localhost", worker: 1, workers: 1 });
  assert.equal(await page.locator(".demo").evaluate((demo) => getComputedStyle(demo).display), "grid");
  await page.locator("img").evaluate((logo) => logo.decode());
  assert.deepEqual(problems, []);
});

test("the sample drop-in adds a domain with its own certificate, ahead of the catch-all", async () => {
  const { cert, key } = await makeCertificate({ name: "example.com" });
  server.write({
    "conf/conf.d/site.conf": shipped("conf.d/site.conf.sample"),
    "conf/certs/example.com.pem": cert,
    "conf/certs/example.com.key": key,
  });
  await server.reload();
  const response = await server.request("/", { ca: cert, servername: "example.com", headers: { host: "example.com" } });
  assert.equal(response.text, "Hello, World!");
  assert.match((await server.request("/")).text, /Redoubt is running/);
});
