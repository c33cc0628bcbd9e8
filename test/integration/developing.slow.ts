// `dev` with apps, its error page, and `env_file` for loaded modules.

import assert from "node:assert/strict";
import { globSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { inApp, obedientApp, siteWithApps } from "../support/apps.ts";
import { request } from "../support/client.ts";
import { startFront, startMinion } from "../support/cluster.ts";
import { isRoot } from "../support/prerequisites.ts";
import { launch } from "../support/programs.ts";
import { makeDirectory, redoubt, runCommand, site, startServer, writeFiles } from "../support/server.ts";

const APP = `
  import { appendFileSync } from "node:fs";
  import { createServer } from "node:http";
  import { word } from "./word";
  createServer((_request, response) => {
    for (const path of process.env.WRITES?.split(" ") ?? []) appendFileSync(path, "{}");
    response.end(word + " " + process.env.NAME);
  }).listen(3000);`;
const saying = (word) => `export const word: string = "${word}";`;

test("dev restarts apps when their code or variables are saved, and not for what they write", async (t) => {
  const cwd = makeDirectory({
    "conf/redoubt.conf": siteWithApps({
      shop: "run main.ts\n env_file .env\n data store\n env WRITES store/cache.js",
      mixed: "run main.ts\n data .\n env WRITES state.json",
    }),
    "shop/main.ts": APP,
    "shop/word.tsx": "export const word = ;",
    "shop/.env": "NAME=first",
    "mixed/main.ts": APP,
    "mixed/word.ts": saying("mixed"),
  });
  const dev = launch(t, [redoubt, "dev", "-r"], { cwd });
  const url = await dev.listening();
  assert.match(dev.output(), /word\.tsx:1:21: Expression expected/);
  const answers = () => Promise.all(["shop", "mixed"].map(async (name) => (await request(`${url}/${name}/`)).text));
  async function save(files, outcome = /"reloaded"/) {
    writeFiles(cwd, files);
    await dev.waitFor(outcome);
    return answers();
  }

  assert.deepEqual(await save({ "shop/word.tsx": saying("one") }), ["one first", "mixed undefined"]);
  assert.equal((await save({ "shop/.env": "NAME=second" }))[0], "one second");
  assert.equal(
    (await save({ "shop/word.tsx": `${saying("")} throw new Error("typo");` }, /reload failed.*typo/))[0],
    "one second",
  );
  assert.equal((await save({ "shop/word.tsx": saying("two") }))[0], "two second");
  assert.equal(await dev.stop("SIGINT"), 0);
  assert.doesNotMatch(dev.output(), /(cache\.js|state\.json) has changed/);
});

test("dev runs a project that has no configuration as serve does, even after a failed start", async (t) => {
  const cwd = makeDirectory({
    "shop/package.json": JSON.stringify({ scripts: { start: "node main.ts" } }),
    "shop/main.ts": APP.replace("word + ", "word + process.env.NODE_ENV + process.argv.slice(2) + "),
  });
  const env = { HOME: makeDirectory(), XDG_STATE_HOME: makeDirectory(), NODE_ENV: "" };
  const dev = launch(t, [redoubt, "dev", "-C", "shop", "--port", "0", "--inspect=0", "--", "--inspect"], { cwd, env });
  await dev.waitFor(/save a file to try again/);
  writeFiles(cwd, { "shop/word.ts": saying("in ") });
  await dev.waitFor(/the inspector of app shop/);
  const url = await dev.listening();
  assert.equal((await request(url)).text, "in development--inspect undefined");
  writeFiles(cwd, { "shop/.env": "NAME=new" });
  await dev.waitFor(/"reloaded"/);
  assert.equal((await request(url)).text, "in development--inspect new");
  assert.equal(await dev.stop(), 0);

  const byName = launch(t, [redoubt, "dev", "main.ts", "--port", "0"], { cwd: join(cwd, "shop"), env });
  assert.equal((await request(await byName.listening())).text, "in development new");
});

const failing = {
  config: site({ handlers: ["fail", "reject"] }),
  app: `enum Compiled {}
export function fail(): never {
  throw new Error("<script>alert(1)</script>", { cause: new Error("the cause") });
}
export const reject = () => Promise.reject("plain & <b>");`,
};
const browser = { headers: { accept: "text/html,*/*" } };

test("dev shows a handler's error with its stack, as text", async (t) => {
  const cwd = makeDirectory({ "conf/redoubt.conf": failing.config, "app.ts": failing.app });
  const url = await launch(t, [redoubt, "dev"], { cwd }).listening();

  const page = await request(`${url}/fail`, browser);
  assert.deepEqual([page.status, page.headers["content-type"]], [500, "text/html; charset=utf-8"]);
  assert.match(page.text, /<h1>handler fail failed<\/h1>.*&lt;script&gt;alert\(1\).*app\.ts:3:9.*the cause/s);
  assert.doesNotMatch(page.text, /<script/);
  assert.match(page.headers["content-security-policy"], /^default-src 'none'/);
  assert.match((await request(`${url}/reject`, browser)).text, /<pre>plain &amp; &lt;b&gt;<\/pre>/);

  const plain = await request(`${url}/fail`);
  assert.deepEqual([plain.status, plain.headers["content-type"]], [500, "text/plain; charset=utf-8"]);
  assert.match(plain.text, /^handler fail failed\n\nError: <script>.*app\.ts:3:9/s);
});

test("run shows nothing of an error, whatever the deployment", async (t) => {
  const server = await startServer(t, { ...failing, config: `deployment development\n${failing.config}` });
  const { status, text } = await server.request("/fail", browser);
  assert.deepEqual([status, text], [500, ""]);
});

const reading = {
  config: site({ handlers: ["seen"], global: "env_file .env\nenv_file more.env" }),
  app: `
    import { taskModule } from "redoubt";
    const { A, B, GIVEN } = process.env;
    export const inTask = () => process.env.A;
    export const seen = async () => [A, B, GIVEN, await taskModule(import.meta.url).start("inTask").result, new Date(0).getHours()];`,
  files: {
    ".env": "A=hunter2\nB=first\nGIVEN=file\nTZ=Asia/Tokyo\nLD_PRELOAD=/absent.so\nNODE_OPTIONS=--absent",
    "more.env": Buffer.from("\uFEFFexport B = 'last'\r\n", "utf16le"),
  },
};

test("env_file sets variables ahead of loaded modules and tasks, and a reload reads it again", async (t) => {
  const server = await startServer(t, { ...reading, env: { GIVEN: "environment" } });
  assert.deepEqual((await server.request("/seen")).json(), ["hunter2", "last", "environment", "hunter2", 9]);
  assert.doesNotMatch(server.transcript, /absent/);
  const { stdout } = await runCommand(["check", "--json", "-c", "redoubt.conf"], { cwd: server.directory });
  assert.ok(JSON.parse(stdout).variables.includes("A") && !stdout.includes("hunter2"));

  server.write({ "more.env": "B=changed\nhunter2" });
  await assert.rejects(server.reload(), /more\.env:2: expected NAME=VALUE/);
  assert.doesNotMatch(server.transcript, /hunter2/);
  server.write({ "more.env": "B=changed" });
  await server.reload();
  assert.equal((await server.request("/seen")).json()[1], "changed");
});

test("a minion's workers get the front's variables, beneath the minion's own, and not its files", async (t) => {
  const front = await startFront(t, reading);
  const minion = await startMinion(t, front, { env: { GIVEN: "minion" } });
  assert.deepEqual((await front.request("/seen")).json(), ["hunter2", "last", "minion", "hunter2", 9]);
  const bundled = globSync(".minion/**/{app.ts,more.env}", { cwd: minion.directory });
  assert.deepEqual(
    bundled.map((path) => path.split("/").at(-1)),
    ["app.ts"],
  );
});

test("an app can see nothing of the workers' env_file, and a mistake in its own has a line", async (t) => {
  const config = siteWithApps({ shop: "env_file own.env" }, { global: "env_file shop/workers.env" });
  const files = { "shop/server.js": obedientApp(), "shop/workers.env": "THEIRS=1", "shop/own.env": "OURS=1" };
  const server = await startServer(t, { config, files });
  assert.deepEqual(await inApp(server, "shop", () => [process.env.OURS, process.env.THEIRS]), ["1", null]);
  assert.equal(await inApp(server, "shop", () => require("node:fs").readFileSync("workers.env")), "failed: EACCES");
  server.write({ "shop/own.env": "\n\nOURS='1" });
  await assert.rejects(server.reload(), /own\.env:3: the quote/);
});

test("an env_file where workers may write must not be a link out of there", async () => {
  const config = site({ global: "unveil state rw\nenv_file state/env" });
  const cwd = makeDirectory({ "redoubt.conf": config, "app.ts": "", "state/keep": "", "other.env": "A=1" });
  symlinkSync("../other.env", join(cwd, "state/env"));
  const { status, stderr } = await runCommand(["check", "-c", "redoubt.conf"], { cwd });
  assert.equal(status, 1);
  // Any other user's link is refused sooner, by the rule for all files.
  const refusal = isRoot
    ? /redoubt\.conf:\d+: .*state\/env" is a link out of/
    : /redoubt\.conf:\d+: cannot open .*state\/env is a link out of/;
  assert.match(stderr, refusal);
});
