// Hosts unlike this one, as far as an outer seccomp filter can imitate them. test/hosts/run boots real ones.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { before, describe, test } from "node:test";
import { native } from "../../native/index.ts";
import { whenServing } from "../support/acme.ts";
import { inApp, obedientApp, siteWithApps } from "../support/apps.ts";
import { startMinion } from "../support/cluster.ts";
import { startOrderingFront } from "../support/ordering-front.ts";
import { needsPebble } from "../support/pebble.ts";
import { needsRoot, skipFileIfUnmet, unlessHostHas } from "../support/prerequisites.ts";
import { attempt, probeApp } from "../support/probes.ts";
import { makeDirectory, redoubt, repository, runCommand, site, startServer, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

await skipFileIfUnmet(unlessHostHas(!native.isListenerTaken(), "needs a seccomp listener of its own"));

const outerFilter = join(makeDirectory(), "outer-filter");
execFileSync("cc", ["-Wall", "-Werror", "-o", outerFilter, join(repository, "test/support/outer-filter.c")]);
const withLandlock = (version) => [outerFilter, "--landlock", String(version)];

/** Runs a command under the wrapper, with `config` as redoubt.conf. */
function run([program, ...options], command, config) {
  const cwd = makeDirectory({ "redoubt.conf": config, "shop/server.js": "" });
  return runCommand([...options, redoubt, command, "-c", "redoubt.conf"], { program, cwd });
}

const warningsOf = (server, pattern) => server.logs.filter(({ msg }) => pattern.test(msg)).length;
const workerAndApp = (global = "") => ({
  config: siteWithApps(
    { shop: "data uploads" },
    { load: "app.ts", handlers: ["attempt"], global: `data notes\n${global}` },
  ),
  app: probeApp,
  files: { "shop/server.js": obedientApp() },
});

test("where Landlock's rules do not hold, as on 9p, the server does not start and says what to do", async () => {
  const { status, stdout, stderr } = await run([outerFilter, "--idle-rules"], "run", siteWithApps({ shop: "" }));
  assert.match(stdout + stderr, /Landlock's rules do not hold on the file system of .*; move it to a local one/);
  assert.equal(status, 1);
});

describe("under a filter that has a listener", () => {
  const scope = suiteScope();
  let server;
  before(async () => {
    server = await startServer(scope, { ...workerAndApp(), wrapper: [outerFilter] });
  });

  test("workers and apps are denied the same calls, and one warning says that the log will not name them", async () => {
    assert.deepEqual(await attempt(server, `fs.writeFileSync("notes/a", "")`), {});
    assert.deepEqual(await attempt(server, `fs.chmodSync("notes/a", 0o600)`), { error: "EPERM" });
    const bindUdp = () =>
      require("node:events").once(require("node:dgram").createSocket("udp4").bind(0, "127.0.0.1"), "listening");
    assert.equal(await inApp(server, "shop", bindUdp), "failed: EPERM");
    assert.equal(warningsOf(server, /^denied system calls fail, but the log cannot name them: .*WSL2/), 1);
  });

  test("TCGETS2, with which glibc 2.42 asks about terminals, is answered and not denied", async () => {
    const errorOf = (request) => {
      const ffi = require("node:ffi");
      const { functions } = ffi.dlopen("libc.so.6", {
        ioctl: { arguments: ["int32", "uint32", "buffer"], return: "int32" },
        __errno_location: { arguments: [], return: "pointer" },
      });
      const errno = functions.__errno_location();
      functions.ioctl(1, request, Buffer.alloc(64));
      return require("node:util").getSystemErrorName(-ffi.getInt32(errno));
    };
    const [TCGETS2, TCSETS2] = [0x802c_542a, 0x402c_542b];
    assert.equal(await inApp(server, "shop", errorOf, TCGETS2), "ENOTTY");
    assert.equal(await inApp(server, "shop", errorOf, TCSETS2), "EPERM");
  });

  test("denied files and peers are still named", async () => {
    await inApp(server, "shop", () => require("node:fs").writeFileSync("beside", ""));
    await server.waitForLog(/the sandbox denied .*beside/);
    assert.equal(await inApp(server, "shop", () => fetch("http://127.0.0.1:1234/")), "failed: EACCES");
    await server.waitForLog(/add: outbound 127.0.0.1 1234/);
  });

  test("seccomp_tracing and learn say that they cannot work", async () => {
    const traced = await run([outerFilter], "run", site({ load: "", global: "seccomp_tracing yes" }));
    assert.equal(traced.status, 1);
    assert.match(traced.stdout + traced.stderr, /seccomp_tracing cannot work here: .* already has a listener/);
    const { status, stdout, stderr } = await run([outerFilter], "learn", site({ load: "" }));
    assert.deepEqual([status, stdout], [1, ""]);
    assert.match(stderr, /learn cannot work here: .* already has a listener/);
  });
});

test("Landlock's first version renames only within a directory, and the start says so", async (t) => {
  const server = await startServer(t, { ...workerAndApp(), wrapper: withLandlock(1) });
  const moveTo = (target) => {
    const fs = require("node:fs");
    fs.mkdirSync("uploads/done", { recursive: true });
    fs.writeFileSync("uploads/a", "kept");
    fs.renameSync("uploads/a", target);
    return fs.readFileSync(target, "utf8");
  };
  assert.equal(await inApp(server, "shop", moveTo, "uploads/b"), "kept");
  assert.equal(await inApp(server, "shop", moveTo, "uploads/done/b"), "failed: EXDEV");
  assert.equal(warningsOf(server, /^before Linux 5.19, .* EXDEV/), 1);
});

describe("deployment production, where Landlock has no ports", needsRoot, () => {
  const production = (lines) => site({ load: "", global: `deployment production\n${lines}` });

  test("workers with peers need outbound_strict, and the error says so", async () => {
    const { status, stdout, stderr } = await run(withLandlock(1), "check", production("outbound 127.0.0.1 5432"));
    assert.equal(status, 1);
    assert.match(stdout + stderr, /workers can reach any port; it needs Linux 6.7, or outbound_strict yes/);
    const strict = await run(withLandlock(1), "check", production("outbound 127.0.0.1 5432\noutbound_strict yes"));
    assert.equal(strict.status, 0, strict.stdout + strict.stderr);
  });

  test("the acme process and the uplink each go through an egress process", needsPebble, async (t) => {
    const { front, pebble } = await startOrderingFront(t, { wrapper: withLandlock(1) });
    const minion = await startMinion(t, front, { wrapper: withLandlock(1) });
    await whenServing(front, "shop.test");
    assert.match((await front.request("/shop/", { ca: pebble.root, headers: { host: "shop.test" } })).text, /^shop /);
    assert.deepEqual([front.children("egress for acme").length, minion.children("egress for uplink").length], [1, 1]);

    const audit = await runCommand(["audit", "--pid", String(front.pid)]);
    assert.match(audit.stdout, /egress for acme/);
    assert.doesNotMatch(audit.stdout, /shared with/);

    const [before] = minion.children("egress for uplink");
    const since = minion.logs.length;
    process.kill(minion.children("uplink")[0], "SIGKILL");
    await minion.waitForLog(/^joined the front/, since);
    await until(() => !minion.children().includes(before), "the old uplink's egress process to end");
  });
});
