import assert from "node:assert/strict";
import { chmodSync, existsSync, globSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, test } from "node:test";
import { commands } from "../../cli/commands.ts";
import { makeCertificate } from "../support/certificates.ts";
import { request } from "../support/client.ts";
import { isRoot } from "../support/prerequisites.ts";
import { isAlive, statusOf } from "../support/processes.ts";
import { launch } from "../support/programs.ts";
import { makeDirectory, redoubt, repository, runCommand, site, writeFiles } from "../support/server.ts";
import { until } from "../support/wait.ts";

const { version } = JSON.parse(readFileSync(join(repository, "package.json")));
const answering = (text) => `export const hello = (): string => "${text}";\n`;
const project = (options, files = {}) =>
  makeDirectory({
    "conf/redoubt.conf": site({ handlers: ["hello"], ...options }),
    "app.ts": answering("one"),
    ...files,
  });

describe("the command line", () => {
  test("--help lists every command, and each explains itself", async () => {
    const { stdout } = await runCommand(["--help"]);
    for (const [name, { load }] of Object.entries(commands)) {
      assert.match(stdout, new RegExp(`^  ${name} `, "m"));
      assert.match((await load()).help, new RegExp(`^Usage: redoubt \\[?${name}`));
    }
    const help = await runCommand(["create", "shop", "--help"], { cwd: makeDirectory() });
    assert.deepEqual(help, { status: 0, stdout: `${(await commands.create.load()).help}\n`, stderr: "" });
  });

  test("--version prints the version, and -v the features too", async () => {
    assert.equal((await runCommand(["--version"])).stdout, `redoubt ${version}\n`);
    assert.ok((await runCommand(["-v"])).stdout.startsWith(`redoubt ${version} tls acme `));
  });

  for (const [args, status, advice] of [
    [["chek"], 2, /did you mean "check"\?\nFor usage, run: redoubt --help/],
    [["create", "-x"], 2, /'-x'.*\nFor usage, run: redoubt create --help/],
    [["create", "my shop"], 2, /"my shop" cannot name a project/],
    ...["reload", "status", "audit"].map((name) => [[name, "-p", "0", "shop.conf"], 2, /unexpected "shop.conf"/]),
    [[], 1, /no conf\/redoubt\.conf here.*redoubt create NAME/],
  ]) {
    test(`"${["redoubt", ...args].join(" ")}" exits with ${status}, and says what to do`, async () => {
      const outcome = await runCommand(args, { cwd: makeDirectory() });
      assert.match(outcome.stderr, advice);
      assert.equal(outcome.status, status);
    });
  }

  test("on another system it points to the container", async () => {
    const bin = makeDirectory({ uname: "#!/bin/sh\necho Darwin arm64\n" });
    chmodSync(join(bin, "uname"), 0o755);
    const { status, stderr } = await runCommand(["info"], { env: { PATH: `${bin}:${process.env.PATH}` } });
    assert.match(stderr, /use the container/);
    assert.equal(status, 1);
  });

  test("info says what this user can enforce", async () => {
    const { node, sandbox } = JSON.parse((await runCommand(["info", "--json"])).stdout);
    assert.equal(node, process.versions.node);
    assert.equal(sandbox.find(({ layer }) => layer === "user switch").available, isRoot);
  });

  test("create leaves an existing directory alone", async () => {
    const cwd = makeDirectory({ "shop/notes.txt": "mine" });
    const { status, stderr } = await runCommand(["create", "shop"], { cwd });
    assert.match(stderr, /shop exists and is not empty/);
    assert.equal(status, 1);
    assert.deepEqual(globSync("shop/*", { cwd }), ["shop/notes.txt"]);
  });
});

describe("check", () => {
  test("passes a sound project without running a hook or writing a file, even for the application", async () => {
    const app = `
      import { writeFileSync } from "node:fs";
      import { on } from "redoubt";
      on("start", () => { throw new Error("a hook ran"); });
      try { writeFileSync("data/touched", ""); } catch {}
      ${answering("one")}`;
    const global = "pidfile a.pid\nlogfile a.log\nhttp_body_disk_offload 1\nunveil data rw";
    const cwd = project({ tls: true, global, routes: "accesslog b.log" }, { "app.ts": app, "data/file": "" });
    chmodSync(join(cwd, "data"), 0o777);
    const listing = () => globSync(["**/*", ".*"], { cwd }).sort();
    const before = listing();
    const { status, stdout, stderr } = await runCommand(["check"], { cwd });
    assert.deepEqual({ status, stdout }, { status: 0, stdout: "conf/redoubt.conf is valid\n" }, stderr);
    assert.deepEqual(listing(), before);
  });

  test("lists a wrong key, a missing handler, a bad CA and an unwritable log at once", async () => {
    const [{ cert }, { key }] = [await makeCertificate(), await makeCertificate()];
    const routes = "certfile tls/cert.pem\ncertkey tls/key.pem\naccesslog nowhere/access.log";
    const files = { "tls/cert.pem": cert, "tls/key.pem": key, "ca.txt": "" };
    const cwd = project({ tls: true, handlers: ["helo"], global: "proxy_ca ca.txt", routes }, files);
    const { status, stderr } = await runCommand(["check"], { cwd });
    assert.match(stderr, /redoubt\.conf:\d+: the key in .* does not match/);
    assert.match(stderr, /redoubt\.conf:\d+: no loaded module exports "helo"; did you mean "hello"/);
    assert.match(stderr, /redoubt\.conf:\d+: .*ca\.txt" holds no PEM block/);
    assert.match(stderr, /redoubt\.conf:\d+: cannot write .*access\.log": no such file/);
    assert.match(stderr, /has 4 problems/);
    assert.equal(status, 1);
  });
});

describe("-d", () => {
  test("returns once the server is ready, keeps its logs, and guards its pid file", async (t) => {
    // This process is alive, and no server.
    const cwd = project({ routes: "accesslog -" }, { "redoubt.pid": `${process.pid}\n` });
    const read = (name) => readFileSync(join(cwd, name), "utf8");
    const { status, stdout, stderr } = await runCommand(["-d"], { cwd });
    assert.equal(status, 0, stderr);
    const pid = Number(/as pid (\d+), and logging to .*redoubt\.log/.exec(stdout)[1]);
    t.after(() => isAlive(pid) && process.kill(pid, "SIGKILL"));
    assert.equal(Number.parseInt(statusOf(pid).NSsid, 10), pid);
    assert.equal((await request(`${/listening on (http[^"]+)/.exec(read("redoubt.log"))[1]}/hello`)).text, "one");

    const second = await runCommand(["-d"], { cwd });
    assert.match(second.stderr, new RegExp(`belongs to a running server.*kill ${pid}`));
    assert.equal(second.status, 1);
    assert.equal(read("redoubt.pid"), `${pid}\n`);

    process.kill(pid, "SIGTERM");
    await until(() => !isAlive(pid), "the daemon to stop");
    assert.match(read("redoubt.log"), /"GET \/hello HTTP\/1\.1" 200/);
    assert.equal(existsSync(join(cwd, "redoubt.pid")), false);
  });

  test("fails with the reason if the application does not load", async () => {
    const { status, stderr } = await runCommand(["-d"], {
      cwd: project({}, { "app.ts": "throw new Error('no stock')" }),
    });
    assert.match(stderr, /no stock/);
    assert.equal(status, 1);
  });
});

test("dev recovers from a failed start, reloads on save, and serves through a syntax error", async (t) => {
  const cwd = project({}, { "app.ts": `export { hello } from "./lib/new/hello.ts";` });
  const dev = launch(t, [redoubt, "dev"], { cwd });
  const save = (text) => writeFiles(cwd, { "lib/new/hello.ts": text });
  await dev.waitFor(/Cannot find module.*save a file to try again/s);

  save(answering("one"));
  const url = `${await dev.listening()}/hello`;
  assert.equal((await request(url)).text, "one");

  save(`interface Price {\n  amount: number;\n}\nexport const hello = (: string => "two";\n`);
  await dev.waitFor(/reload failed.*hello\.ts:4.*export const hello = \(: string/s);
  assert.equal((await request(url)).text, "one");

  save(answering("three"));
  await dev.waitFor(/"reloaded"/);
  assert.equal((await request(url)).text, "three");
  assert.equal(await dev.stop("SIGINT"), 0);
});
