import assert from "node:assert/strict";
import { createPrivateKey } from "node:crypto";
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { before, describe, test } from "node:test";
import { makeCertificate } from "../../support/certificates.ts";
import { request } from "../../support/client.ts";
import { needs, needsRoot } from "../../support/prerequisites.ts";
import { childrenOf, statusOf, titleOf } from "../../support/processes.ts";
import { launch, ordinaryUser, succeed } from "../../support/programs.ts";
import { makeDirectory, redoubt, repository, runCommand, site } from "../../support/server.ts";

const { cert, key } = await makeCertificate();
const stray = await makeCertificate();
const KEYS = { "tls/cert.pem": cert, "tls/key.pem": key };

function library(place, code, manifest = {}) {
  return { [`${place}/package.json`]: JSON.stringify(manifest), [`${place}/index.js`]: code };
}

const PROJECT = {
  ...KEYS,
  "package.json": JSON.stringify({
    type: "module",
    dependencies: { a: "1", b: "1" },
    devDependencies: { linter: "1" },
  }),
  ...library("node_modules/a", `module.exports = "a with " + require("b");`, { dependencies: { b: "2" } }),
  ...library("node_modules/a/node_modules/b", `module.exports = "b2";`),
  ...library("node_modules/b", `module.exports = "b1";`),
  ...library("node_modules/unlisted", `module.exports = "unlisted";`),
  ...library("node_modules/linter", ""),
  "node_modules/b/addon.node": fs.readFileSync(join(repository, "dist/native/addon.node")),
  "node_modules/b/fixture.txt": stray.key,
  "backup/settings.json": JSON.stringify({ key: stray.key }),
  "backup/der": createPrivateKey(stray.key).export({ type: "pkcs8", format: "der" }),
  "backup/jwk": JSON.stringify(createPrivateKey(stray.key).export({ format: "jwk" })),
  ".env": "PASSWORD=hunter2",
  "notes/plans.txt": "",
  "assets/logo.txt": "an asset",
  "public/page.txt": "a page",
  "src/greeting.txt": "a file",
  "src/sum.ts": "enum Factor { Two = 2 } export const double = (n: number) => Factor.Two * n;",
  "src/app.ts": `
    import { readFileSync } from "node:fs";
    import { createRequire } from "node:module";
    import a from "a";
    import b from "b";
    import { taskModule } from "redoubt";
    const require = createRequire(import.meta.url);
    const sum = taskModule(import.meta.resolve("./sum.ts"));
    const outcome = (action) => { try { action(); return "done"; } catch (error) { return error.code; } };
    export const hello = async () => ({
      libraries: [a, b, (await import("unlisted")).default],
      addon: typeof require("b/addon.node").socketPair,
      file: readFileSync(import.meta.dirname + "/greeting.txt", "utf8"),
      task: await sum.start("double", 21).result,
      variables: [process.env.COLOUR, process.env.SIZE],
    });
    export const pry = () => [outcome(() => readFileSync("tls/key.pem")), outcome(() => require("planted"))];`,
  "conf/shop.conf": site({
    tls: true,
    load: "src/app.ts",
    handlers: ["hello", "pry", "asset_serve_logo_txt"],
    global: `pledge \${PROMISE:-stdio}`,
    routes: "certfile tls/cert.pem\ncertkey tls/key.pem\ninclude conf/parts/*.conf",
  }),
  "conf/parts/files.conf": "filemap /files/ public",
  "conf/build.conf": `
    exclude=notes
    cflags=-Wall
    dev {
      env=COLOUR=green
    }
    prod {
      name=shop
      config=conf/shop.conf
      env=COLOUR=red
      env=SIZE=small
    }`,
};

async function assertServes(url) {
  assert.deepEqual(
    (await request(`${url}/hello`, { ca: cert, servername: "localhost", headers: { host: "localhost" } })).json(),
    {
      libraries: ["a with b2", "b1", "unlisted"],
      addon: "function",
      file: "a file",
      task: 42,
      variables: ["red", "large"],
    },
  );
  assert.equal((await request(`${url}/asset_serve_logo_txt`)).text, "an asset");
  assert.equal((await request(`${url}/files/page.txt`)).text, "a page");
  assert.deepEqual((await request(`${url}/pry`)).json(), ["EACCES", "MODULE_NOT_FOUND"]);
}

describe("a built executable", () => {
  const host = makeDirectory(KEYS);
  const executable = join(host, "shop");
  let warnings;

  /** Like /tmp. */
  function sharedDirectory(files) {
    const directory = makeDirectory(files);
    fs.chmodSync(directory, 0o1777);
    return directory;
  }

  before(async () => {
    const cwd = makeDirectory(PROJECT);
    const { status, stdout, stderr } = await runCommand(["build"], {
      cwd,
      timeout: 300_000,
      env: { ...process.env, REDOUBT_FLAVOR: "prod" },
    });
    assert.equal(status, 0, stderr);
    assert.match(stdout, /^built build\/shop \(flavor prod, \d+ MiB\)/);
    warnings = stderr;
    fs.renameSync(join(cwd, "build/shop"), executable);
    fs.rmSync(cwd, { recursive: true });
  });

  test("serves privilege-separated in a root that holds only its libraries", {
    ...needs("unshare", "chroot", "ldd"),
    ...needsRoot,
  }, async (t) => {
    const root = makeDirectory({ ...KEYS, "etc/passwd": "", "dev/null": "", "proc/.keep": "" });
    const libraries = (await succeed(["ldd", executable])).match(/\/\S+/g);
    const seccomp = join(dirname(libraries.find((path) => path.includes("libc.so"))), "libseccomp.so.2");
    for (const path of [...libraries, seccomp]) fs.cpSync(fs.realpathSync(path), join(root, path));
    fs.linkSync(executable, join(root, "s"));
    const script = "mount -t proc proc proc && mount --bind /dev/null dev/null && exec chroot . /s";
    const server = launch(t, ["unshare", "--mount", "sh", "-c", script], { cwd: root, env: { SIZE: "large" } });
    const url = await server.listening();
    await assertServes(url);

    assert.equal(titleOf(server.pid), "redoubt: parent");
    const children = childrenOf(server.pid).map((pid) => [
      titleOf(pid),
      Number.parseInt(statusOf(pid).Uid, 10),
      statusOf(pid).Seccomp,
    ]);
    assert.deepEqual(children.sort(), [
      ["redoubt: keymgr", 65002, "2"],
      ["redoubt: worker 1", 65001, "2"],
    ]);
    process.kill(server.pid, "SIGUSR1");
    await server.waitFor(/certificates reloaded/);
    process.kill(server.pid, "SIGHUP");
    await server.waitFor(/"reloaded"/);
    await assertServes(url);
    assert.equal(await server.stop(), 0);
  });

  test("serves for an ordinary user from a shared directory, with no key inside, and mends what it unpacked", async (t) => {
    const cache = sharedDirectory(library("node_modules/planted", ""));
    const options = { cwd: host, env: { PATH: "", REDOUBT_CACHE: cache, SIZE: "large" }, ...ordinaryUser };
    assert.match(await succeed([executable, "info"], options), /^flavor +prod$/m);
    const [unpacked] = fs.globSync(join(cache, "shop-*"));
    assert.equal(fs.statSync(unpacked).mode & 0o777, 0o700);
    const leftOut = ["tls/*", "backup/*", "node_modules/b/fixture.txt", "node_modules/linter", ".env", "notes"];
    assert.deepEqual(fs.globSync(leftOut, { cwd: join(unpacked, "app") }), []);
    assert.equal(warnings.match(/which holds a private key/g).length, 4);
    assert.match(warnings, /build\.conf:3: has no effect/);

    fs.writeFileSync(join(unpacked, "app/public/page.txt"), "spoilt");
    fs.rmSync(join(unpacked, "redoubt/dist/processes"), { recursive: true });
    await assertServes(await launch(t, [executable], options).listening());
  });

  test("refuses a place that other users, or its workers, could change", async () => {
    const check = (env) => runCommand(["check"], { program: executable, cwd: host, env });
    const open = makeDirectory();
    fs.chmodSync(open, 0o777);
    assert.match((await check({ REDOUBT_CACHE: open })).stderr, /cannot unpack.*another user can change/s);
    const temporary = makeDirectory();
    const { status, stderr } = await check({ REDOUBT_CACHE: temporary, TMPDIR: temporary, PROMISE: "tmppath" });
    assert.match(stderr, /workers may write in .* set REDOUBT_CACHE/);
    assert.equal(status, 1);
  });
});

test("an application that configures itself is built, takes arguments, and is removed by clean", async (t) => {
  const cwd = makeDirectory({
    "build/mine.txt": "",
    "app.ts": `export function configure(conf, [greeting]) {
      conf.workers(1).server("main").bind("127.0.0.1", 0);
      conf.domain("*").attach("main").route("/").handler(() => greeting);
    }`,
  });
  await succeed([redoubt, "build", "-o", "build/hello", "app.ts"], { cwd });
  const server = launch(t, [join(cwd, "build/hello"), "--", "ahoy"], {
    cwd: makeDirectory(),
    env: { REDOUBT_CACHE: makeDirectory() },
  });
  assert.equal((await request(await server.listening())).text, "ahoy");
  assert.equal(await succeed([redoubt, "clean"], { cwd }), "removed build/hello\n");
  assert.deepEqual(fs.readdirSync(join(cwd, "build")), ["mine.txt"]);
});

for (const [mistake, files, args, message] of [
  ["an unknown flavor", { "conf/build.conf": "dev {\n}" }, ["--flavor", "prod"], /no flavor "prod".* has dev/],
  ["a misspelt key", { "conf/build.conf": "exlude=a" }, [], /build\.conf:1: .*did you mean "exclude"/],
  [
    "a missing package",
    { "package.json": `{"dependencies":{"absent":"1"}}` },
    [],
    /needs the package absent; run: npm install/,
  ],
  ["a key in a module", { "app.ts": `const key = \`${key}\`;` }, [], /holds a private key.*cannot build in "app\.ts"/s],
  ["another file in its place", {}, ["-o", "app.ts"], /app\.ts exists, and build did not make it/],
]) {
  test(`build refuses ${mistake}`, async () => {
    const cwd = makeDirectory({ "conf/redoubt.conf": site(), "app.ts": "", ...files });
    const { status, stderr } = await runCommand(["build", ...args], { cwd });
    assert.match(stderr, message);
    assert.equal(status, 1);
  });
}
