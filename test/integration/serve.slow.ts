// `redoubt serve` and `redoubt init` on small projects. test/applications has real ones.
import assert from "node:assert/strict";
import {
  chmodSync,
  chownSync,
  existsSync,
  globSync,
  readdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  statSync,
  symlinkSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { describe, test } from "node:test";
import { serve } from "../support/applications.ts";
import { inApp, obedientApp } from "../support/apps.ts";
import { curl, request } from "../support/client.ts";
import { needsPebble, startPebble, startRelay } from "../support/pebble.ts";
import { findProgram, needs, needsRoot, unless } from "../support/prerequisites.ts";
import { launch, ordinaryUser, shellEnvironment, succeed } from "../support/programs.ts";
import { makeDirectory, redoubt, repository, runCommand, writeFiles } from "../support/server.ts";

function makeShop(files = {}, start = "node server.js") {
  const directory = join(makeDirectory(), "shop");
  writeFiles(directory, {
    "package.json": JSON.stringify({ scripts: { start } }),
    "server.js": obedientApp(),
    ...files,
  });
  return directory;
}

const listing = (cwd) => readdirSync(cwd, { recursive: true }).sort();
const inside = (server, action, ...args) => inApp(server, "any", action, ...args);
const read = (path) => require("node:fs").readFileSync(path, "utf8");
const write = (path) => require("node:fs").writeFileSync(path, "") ?? "written";

describe("serve", { concurrency: 2 }, () => {
  test("runs the start script with its variables, confined, and leaves nothing in the project", async (t) => {
    const files = {
      ".env": "FILE=one\nBOTH=file\n",
      "hook.js": "globalThis.hooked = true; console.log('hook ran in ' + process.title)",
    };
    const project = makeShop(files, `BOTH='the $cript' node server.js "a b"`);
    const before = listing(project);
    const state = makeDirectory();
    const env = { XDG_STATE_HOME: state, NODE_OPTIONS: "--require ./hook.js", ASKED: "yes", UNASKED: "yes" };
    const server = await serve(t, project, [".", "--env", "ASKED", "--env", "EMPTY=", "--", "--port", "$HOME"], {
      env,
    });

    const seen = await inside(server, () => ({ args: process.argv.slice(2), hooked, ...process.env }));
    assert.partialDeepStrictEqual(seen, { FILE: "one", BOTH: "the $cript", ASKED: "yes", EMPTY: "", hooked: true });
    assert.deepEqual([seen.args, seen.NODE_ENV, seen.UNASKED], [["a b", "--port", "$HOME"], "production", undefined]);
    assert.deepEqual(server.output().match(/hook ran in [\w: /]*/g), ["hook ran in redoubt: app shop"]);
    assert.equal(await curl("--insecure", "--output", "/dev/null", "--write-out", "%{http_version}", server.url), "2");

    const long = { code: String(() => "tea ".repeat(1000)), args: [] };
    const options = { method: "POST", headers: { "accept-encoding": "gzip" }, body: JSON.stringify(long) };
    await inside(
      server,
      () => void server.prependListener("request", (_, res) => res.setHeader("content-type", "application/json")),
    );
    assert.equal((await server.request("/", options)).headers["content-encoding"], "gzip");

    const [key] = globSync("redoubt/serve/*/**/key.pem", { cwd: state });
    assert.equal(await inside(server, read, join(state, key)), "failed: EACCES");
    assert.match(await inside(server, () => require("node:fs").mkdirSync("uploads")), /^failed/);
    await server.waitFor(/to allow it, add: --data uploads/);
    assert.deepEqual(listing(project), before);

    writeFiles(project, { "package.json": `{ "main": "next.js" }`, ".env": "NODE_ENV=staging" });
    renameSync(join(project, "server.js"), join(project, "next.js"));
    await succeed([redoubt, "reload", "-C", project]);
    assert.equal(await inside(server, () => process.env.NODE_ENV), "staging");
    assert.equal(await server.stop(), 0);
  });

  test("lends the app a project's cache, and gives it back to its owner", needsRoot, async (t) => {
    const project = makeShop({ ".kit/package.json": "{}", ".kit/page.js": "" });
    for (const name of [".", ".kit"]) chownSync(join(project, name), ordinaryUser.uid, ordinaryUser.gid);
    const server = await serve(t, project);
    assert.equal(await inside(server, write, ".kit/cache/image"), "written");
    assert.match(await inside(server, write, ".kit/page.js"), /^failed/);
    assert.equal(await server.stop(), 0);
    assert.equal(statSync(join(project, ".kit/cache/image")).uid, ordinaryUser.uid);
  });

  test("lets the app read a private .env, but no other private file, nor one in its place", needsRoot, async (t) => {
    const project = makeShop({ ".env": "A=1", "other.env": "B=2" });
    for (const name of [".env", "other.env"]) chmodSync(join(project, name), 0o600);
    const server = await serve(t, project);
    assert.equal(await inside(server, read, ".env"), "A=1");
    assert.match(await inside(server, write, ".env"), /^failed/);
    assert.equal(await inside(server, read, "other.env"), "failed: EACCES");
    renameSync(join(project, "other.env"), join(project, ".env"));
    assert.equal(await inside(server, read, ".env"), "failed: EACCES");
  });

  test("gives two ways for an app that writes beside its code", needsRoot, async (t) => {
    const project = makeShop();
    const query = (name) => new (require("node:sqlite").DatabaseSync)(name).exec("create table t (a)") ?? "made";
    symlinkSync("data/linked.db", join(project, "linked.db"));
    const server = await serve(t, project, ["--data", "data"]);
    assert.equal(await inside(server, query, "linked.db"), "made");
    assert.match(await inside(server, query, "app.db"), /^failed/);
    const [, command] = await server.waitFor(
      /add: --data \.; .* run: (chown \d+ \S+); that lets it rewrite its own code/,
    );
    await server.stop();

    await succeed(command.split(" "));
    assert.equal(await inside(await serve(t, project, ["--data", "."]), query, "app.db"), "made");
  });

  test("runs a member of a workspace, which cannot read its neighbour", async (t) => {
    const top = makeDirectory({
      "node_modules/lib/index.js": "module.exports = 'hoisted'",
      "web/package.json": `{ "dependencies": { "lib": "1" } }`,
      "web/server.js": obedientApp(),
      "admin/.env": "",
    });
    const server = await serve(t, top, ["web/server.js"]);
    assert.equal(await inside(server, () => require("lib")), "hoisted");
    assert.equal(await inside(server, read, "../admin/.env"), "failed: EACCES");
  });

  test("gets a certificate for --domain, and keeps it when the project moves", needsPebble, async (t) => {
    const { promise: port, resolve } = Promise.withResolvers();
    const pebble = await startPebble(t, { validationPort: await startRelay(t, () => port) });
    const ca = join(makeDirectory({ "ca.pem": pebble.ca }), "ca.pem");
    const flags = ["--domain", "shop.test", "--http-port", "0", "--acme-provider", pebble.provider, "--acme-ca", ca];
    const options = { env: { XDG_STATE_HOME: makeDirectory() } };
    const visit = async ({ url }) => {
      const authority = `shop.test:${new URL(url).port}`;
      const resolved = ["--resolve", `${authority}:127.0.0.1`];
      return curl("--include", "--cacert", pebble.rootFile, ...resolved, `https://${authority}`);
    };

    const first = await serve(t, makeShop(), flags, options);
    resolve(Number(new URL(first.url).port));
    await first.waitFor(/serving the new certificate of shop.test/);
    assert.match(await visit(first), /^HTTP\/2 200.*strict-transport-security: max-age=\d+\r/s);
    const [, plain] = /listening on http:\/\/0.0.0.0:(\d+)/.exec(first.output());
    assert.equal((await request(`http://127.0.0.1:${plain}`, { headers: { host: "shop.test" } })).status, 308);
    await first.stop();

    assert.match(await visit(await serve(t, makeShop(), flags, options)), /^HTTP\/2 200/);
    assert.equal(pebble.count(/Added order/), 1);
  });

  const hostNode = realpathSync(findProgram("npm") ? join(dirname(findProgram("npm")), "node") : process.execPath);
  const headers = join(hostNode, "../../include/node");
  const needsOtherNode = unless(hostNode !== process.execPath && existsSync(headers), "needs a second Node's headers");
  test("names the Node that an addon was built for", { ...needs("c++"), ...needsOtherNode }, async (t) => {
    const addon = `#include <node.h>
      void init(v8::Local<v8::Object>, v8::Local<v8::Value>, void*) {}
      NODE_MODULE(addon, init)`;
    const cwd = makeShop({ "addon.cc": addon, "server.js": `require("./addon.node");${obedientApp()}` });
    await succeed(["c++", "-std=c++20", "-shared", "-fPIC", "-I", headers, "addon.cc", "-o", "addon.node"], { cwd });
    const env = { ...shellEnvironment, XDG_STATE_HOME: makeDirectory() };
    const { status, stderr } = await runCommand(["serve", "--port", "0"], { cwd, env });
    assert.equal(status, 1);
    const [, node] = /an addon was built for another Node.*add: --node (\S+)\. /.exec(stderr) ?? assert.fail(stderr);
    assert.equal((await (await serve(t, cwd, ["--node", node])).request("/")).status, 200);

    await succeed([redoubt, "init", "--port", "0"], { cwd });
    assert.match(
      (await runCommand(["run"], { cwd, env })).stderr,
      new RegExp(`add to the app's block: node ${node}\\. `),
    );
  });

  for (const [args, status, message, env] of [
    [["absent"], 1, /cannot use absent: no such file/],
    [[".", "extra"], 2, /put the app's arguments behind --/],
    [["--verbose"], 2, /Unknown option '--verbose'; the app's go behind --/],
    [["--port", "http"], 2, /"http" is not a port/],
    [["--outbound", "db"], 2, /--outbound takes a host and a port/],
    [["--domain", "../x"], 1, /--domain: .*not a host name/],
    [["--env", "NO_SUCH_VARIABLE"], 2, /NO_SUCH_VARIABLE is not set/],
    [[], 1, /the app could read all of .*; move it into a directory of its own/, (cwd) => ({ HOME: cwd })],
  ]) {
    test(`refuses ${args.join(" ") || "a home directory"}`, async () => {
      const [cwd, state] = [makeShop(), makeDirectory()];
      const options = { cwd, env: { ...shellEnvironment, XDG_STATE_HOME: state, ...env?.(cwd) }, timeout: 20_000 };
      const outcome = await runCommand(["serve", "--port", "0", ...args], options);
      assert.match(outcome.stderr, message);
      assert.deepEqual([outcome.status, listing(state)], [status, []]);
    });
  }
});

describe("init", { ...needs("git"), concurrency: 2 }, () => {
  test("writes a project that runs elsewhere, whose keys neither the app nor git can see", async (t) => {
    const start = String.raw`TEXT='$HOME "#" \ }' node server.js '$A' "b c"`;
    const origin = makeShop({ ".gitignore": "*.tgz" }, start);
    await succeed([redoubt, "init", "shop", "--data", join(origin, "up loads")], { cwd: dirname(origin) });
    const git = (cwd, ...args) =>
      succeed(["git", "-c", "user.name=t", "-c", "user.email=t@example.com", ...args], { cwd });
    for (const step of [["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]]) await git(origin, ...step);
    const cwd = makeDirectory();
    await git(cwd, "clone", origin, ".");
    assert.equal(globSync("vendor/redoubt/*.tgz", { cwd }).length, 1);
    for (const name of ["conf/redoubt.conf", "compose.yaml", "vendor/redoubt/Dockerfile"]) {
      const text = readFileSync(join(cwd, name), "utf8");
      assert.ok(!text.includes(dirname(origin)) && !text.includes(realpathSync(repository)), text);
    }

    const running = launch(t, [redoubt, "run"], { cwd, env: { REDOUBT_PORT: "0" } });
    const url = await running.listening();
    const server = { request: (path, options) => request(url + path, options) };
    const seen = await inside(server, () => [process.env.TEXT, ...process.argv.slice(2)]);
    assert.deepEqual(seen, [String.raw`$HOME "#" \ }`, "$A", "b c"]);
    assert.equal(await git(cwd, "status", "--porcelain"), "");
    assert.equal(await inside(server, write, "up loads/photo"), "written");
    const [key] = globSync(".keymgr/**/key.pem", { cwd });
    assert.equal(await inside(server, read, key), "failed: EACCES");

    const { status, stderr } = await runCommand(["build"], { cwd });
    assert.match(stderr, /redoubt.conf:\d+: an app block cannot be built into an executable; deploy it with Compose/);
    assert.equal(status, 1);
  });

  test("leaves the project's own Compose file alone, and overwrites nothing", async () => {
    const cwd = makeShop({ "docker-compose.yml": "mine" });
    assert.match(await succeed([redoubt, "init"], { cwd }), /docker compose -f compose.redoubt.yaml up/);
    assert.equal(existsSync(join(cwd, "compose.yaml")), false);
    writeFiles(cwd, { "conf/redoubt.conf": "edited" });
    const before = listing(cwd);
    const { status, stderr } = await runCommand(["init"], { cwd });
    assert.match(stderr, /init overwrites nothing; to start again, remove conf\/redoubt.conf, compose.redoubt.yaml/);
    assert.deepEqual(
      [status, listing(cwd), readFileSync(join(cwd, "conf/redoubt.conf"), "utf8")],
      [1, before, "edited"],
    );
  });

  test("keeps files of variables out of the image, and .env even if there is none yet", async () => {
    const cwd = makeShop({ "live.env": "" }, "node --env-file live.env server.js");
    await succeed([redoubt, "init"], { cwd });
    const dockerfile = readFileSync(join(cwd, "vendor/redoubt/Dockerfile"), "utf8");
    assert.match(dockerfile, /^RUN \["rm",.*"\.env","live\.env"\]$/m);
  });

  test("writes nothing if it fails", async () => {
    const cwd = makeShop({ vendor: "a file" });
    const before = listing(cwd);
    assert.match((await runCommand(["init", "--data", "."], { cwd })).stderr, /would let the app rewrite/);
    assert.match((await runCommand(["init"], { cwd })).stderr, /cannot write vendor\/redoubt\/Dockerfile/);
    assert.deepEqual(listing(cwd), before);
  });
});
