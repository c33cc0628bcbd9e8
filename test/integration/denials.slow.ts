// One round from a denial to a fix: each names the line to add, and with that line the same thing works.
import assert from "node:assert/strict";
import { chmodSync, existsSync, globSync, mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { inApp, obedientApp, siteWithApps } from "../support/apps.ts";
import { needsRoot } from "../support/prerequisites.ts";
import { makeDirectory, redoubt, runCommand, site, startServer, writeFiles } from "../support/server.ts";

/** Each does something that a sandbox denies, and returns true if it worked. */
const NEEDS = {
  uploads: () => {
    require("node:fs").mkdirSync("uploads/2026/12", { recursive: true });
    require("node:fs").writeFileSync("uploads/2026/12/draft", "x");
    require("node:fs").renameSync("uploads/2026/12/draft", "uploads/photo");
    return require("node:fs").readFileSync("uploads/photo", "utf8") === "x";
  },
  database: () => {
    const database = new (require("node:sqlite").DatabaseSync)("my db/shop.sqlite");
    database.exec("create table if not exists t (n); insert into t values (1)");
    return database.prepare("select n from t").get().n === 1;
  },
  shared: async (shared) => (await require("node:fs/promises").readFile(`${shared}/rates.csv`, "utf8")) === "1,2",
  listing: (shared) => require("node:fs").readdirSync(`${shared}/themes`).includes("dark"),
  program: () => String(require("node:child_process").execFileSync("/bin/echo", ["hello"])) === "hello\n",
};

const sharedFiles = () => makeDirectory({ "rates.csv": "1,2", "themes/dark": "" });
const linesFor = (shared) => ({
  uploads: "data uploads",
  database: 'data "my db"',
  shared: `unveil ${shared}/rates.csv r`,
  listing: `unveil ${shared}/themes r`,
  program: "pledge exec",
});

/** The same, for a module that workers load. */
const OBEDIENT_MODULE = `
import { createRequire } from "node:module";
const require = createRequire(import.meta.url);
export async function shop(req) {
  const { code, args } = await req.json();
  try { return { value: await eval(code)(...args) }; } catch (error) { return { value: "failed: " + error.code }; }
}`;

const SUBJECTS = {
  "an app": {
    config: (lines = "") => siteWithApps({ shop: lines }, { tls: true }),
    files: { "shop/server.js": obedientApp(), "shop/my db/README": "" },
    linesFor,
    heading: "# In the block of app shop:",
  },
  workers: {
    config: (global = "") => site({ global, tls: true, routes: "route /shop/ {\n handler shop\n}" }),
    files: { "app.ts": OBEDIENT_MODULE, "my db/README": "" },
    linesFor: (shared) => ({ ...linesFor(shared), program: "pledge proc exec" }),
    heading: "# At the top level, for workers:",
  },
};

const advised = (server, since = 0) =>
  server.logs.slice(since).flatMap(({ msg }) => /to allow it, add: ([^;]*)/.exec(msg)?.[1] ?? []);

async function assertAllWork(server, shared) {
  for (const [name, need] of Object.entries(NEEDS))
    assert.equal(await inApp(server, "shop", need, shared), true, `${name}\n${server.transcript}`);
}

for (const [subject, { config, files, linesFor: expectedFor, heading }] of Object.entries(SUBJECTS)) {
  test(`each denial of ${subject} names the one line that ends it`, async (t) => {
    const shared = sharedFiles();
    const server = await startServer(t, { config: config(), files });
    assert.deepEqual(advised(server), []);
    const expected = expectedFor(shared);
    for (const [name, need] of Object.entries(NEEDS)) {
      const since = server.logs.length;
      assert.match(await inApp(server, "shop", need, shared), /^failed: /, name);
      await server.waitForLog(/to allow it/, since);
      assert.deepEqual([...new Set(advised(server, since))], [expected[name]], server.transcript);
    }
    server.write({ "redoubt.conf": config(Object.values(expected).join("\n")) });
    await server.reload();
    const since = server.logs.length;
    await assertAllWork(server, shared);
    await server.stop();
    assert.deepEqual(advised(server, since), []);
  });

  test(`learn lets ${subject} do all of it in one run, keeps keys hidden, and prints lines that suffice`, async (t) => {
    const shared = sharedFiles();
    // The test's server runs "COMMAND run ...".
    const command = join(makeDirectory({ learn: `#!/bin/sh\nshift\nexec ${redoubt} learn "$@"` }), "learn");
    chmodSync(command, 0o755);
    const learning = await startServer(t, { config: config(), files, command });
    await assertAllWork(learning, shared);

    const [key] = globSync(learning.path(".keymgr/**/*.pem"));
    const before = readFileSync(key);
    const attempts = {
      read: (path) => require("node:fs").readFileSync(path).length,
      write: (path) => require("node:fs").writeFileSync(path, ""),
      remove: (path) => require("node:fs").unlinkSync(path),
      move: (path) => require("node:fs").renameSync(path, "uploads/key"),
      moveStore: (path) => require("node:fs").renameSync(path.replace(/\.keymgr.*/, ".keymgr"), "uploads/store"),
      viaProc: (path) => require("node:fs").readFileSync(`/proc/${process.ppid}/root${path}`).length,
    };
    for (const [name, attempt] of Object.entries(attempts)) {
      assert.match(await inApp(learning, "shop", attempt, key), /^failed: E(ACCES|PERM|XDEV)$/, name);
    }
    assert.deepEqual(readFileSync(key), before);

    assert.equal((await learning.stop()).status, 0);
    assert.match(learning.stderr, /learn trusts the application/);
    assert.deepEqual(learning.lines, [heading, ...Object.values(expectedFor(shared)).sort()]);
    await assertAllWork(
      await startServer(t, { directory: learning.directory, config: config(learning.lines.join("\n")) }),
      shared,
    );
  });
}

test("a denial says when ownership is the obstacle, and when no line will do", needsRoot, async (t) => {
  const files = { "shop/server.js": obedientApp(), "shop/private.txt": "" };
  const server = await startServer(t, { config: siteWithApps({ shop: "" }, { tls: true }), files });
  chmodSync(server.path("shop/private.txt"), 0o600);
  const read = (path) => require("node:fs").readFileSync(path);
  await inApp(server, "shop", read, "private.txt");
  const { msg } = await server.waitForLog(/denied reading .*private\.txt/);
  assert.match(
    msg,
    /private\.txt belongs to user 0 with mode 600, and this is user \d+, so run: chmod o\+rX \S+private\.txt$/,
  );
  assert.doesNotMatch(msg, /add:/);

  await inApp(server, "shop", () => require("node:fs").writeFileSync("shop.log", ""));
  const [, line, command] = /add: (.*?); .* so run: (.*)$/.exec(
    (await server.waitForLog(/denied writing .*shop\.log/)).msg,
  );
  assert.equal(line, "unveil . rw");
  await runCommand(["-c", command], { program: "sh" });
  server.write({ "redoubt.conf": siteWithApps({ shop: line }, { tls: true }) });
  await server.reload();
  assert.equal(
    await inApp(server, "shop", () => require("node:fs").writeFileSync("shop.log", "") ?? "written"),
    "written",
  );

  await inApp(server, "shop", read, globSync(server.path(".keymgr/**/*.pem"))[0]);
  assert.match((await server.waitForLog(/denied reading .*\.pem/)).msg, /holds a key.* no line allows it$/);
});

test("an app in a workspace has its package's module type, and one line gives it the packages above", async (t) => {
  const files = {
    "package.json": `{ "type": "module" }`,
    "node_modules/first/package.json": `{ "main": "main.js" }`,
    "node_modules/first/main.js": `module.exports = require("second")`,
    "node_modules/second/index.js": `module.exports = "found"`,
    "shop/server.js": `const require = process.getBuiltinModule("module").createRequire(import.meta.url);${obedientApp()}`,
  };
  const server = await startServer(t, { config: siteWithApps({ shop: "" }), files });
  assert.match(await inApp(server, "shop", () => require("first")), /^failed: /);
  await server.waitForLog(/to allow it/);
  assert.deepEqual([...new Set(advised(server))], [`unveil ${server.path("node_modules")} r`]);
  server.write({ "redoubt.conf": siteWithApps({ shop: advised(server)[0] }) });
  await server.reload();
  assert.equal(await inApp(server, "shop", () => require("first")), "found");
});

test("a path from an app stays one word of the advice", async (t) => {
  const server = await startServer(t, {
    config: siteWithApps({ shop: "" }),
    files: { "shop/server.js": obedientApp() },
  });
  // biome-ignore lint/suspicious/noTemplateCurlyInString: it must not become a variable
  const name = 'a" ${HOME} # \\b';
  const make = (path) => require("node:fs").mkdirSync(path, { recursive: true }) ?? "there";
  await inApp(server, "shop", make, name);
  const [, line] = /add: (.*)$/.exec((await server.waitForLog(/denied writing/)).msg);
  server.write({ "redoubt.conf": siteWithApps({ shop: line }) });
  await server.reload();
  assert.ok(existsSync(server.path(`shop/${name}`)));
});

test("check takes a module that makes its upload directory on import, makes nothing, and names a missing line", async () => {
  const app = `import { mkdirSync } from "node:fs";
    mkdirSync("var/uploads/images", { recursive: true });
    mkdirSync("public", { recursive: true });
    export const hello = () => "hello";`;
  const directory = makeDirectory({ "app.ts": app, "public/index.html": "" });
  const check = (global) => {
    writeFiles(directory, { "redoubt.conf": site({ global, handlers: ["hello"] }) });
    return runCommand(["check", "-c", "redoubt.conf"], { cwd: directory });
  };
  const refused = await check("");
  assert.deepEqual([refused.status, /add: data var\b/.test(refused.stderr)], [1, true], refused.stderr);
  assert.deepEqual(await check("data var").then(({ status, stderr }) => [status, /denied/.test(stderr)]), [0, false]);
  assert.equal(existsSync(join(directory, "var")), false);
  mkdirSync(join(directory, "var"));
  assert.equal((await check("unveil var rw")).status, 0);
  assert.equal(existsSync(join(directory, "var/uploads")), false);
});
