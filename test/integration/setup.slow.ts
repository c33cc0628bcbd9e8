import assert from "node:assert/strict";
import { execFileSync, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { chmodSync, chownSync, mkdirSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { describe, test } from "node:test";
import { request } from "../support/client.ts";
import { isRoot, needs, needsRoot } from "../support/prerequisites.ts";
import { childrenOf, isAlive, statusOf } from "../support/processes.ts";
import { makeDirectory, repository } from "../support/server.ts";
import { until } from "../support/wait.ts";

const NOBODY = { uid: 65534, gid: 65534 };

function build(args, env) {
  return spawnSync(join(repository, "bin/build"), args, { env: { ...process.env, ...env }, encoding: "utf8" });
}

describe("a missing prerequisite is named, with the command that installs it", () => {
  test("the compiler", () => {
    const { status, stderr } = build(["native"], { CXX: "no-such-compiler" });
    assert.match(stderr, /a C\+\+ compiler is missing.*apt-get install g\+\+.*dnf install gcc-c\+\+/s);
    assert.equal(status, 1);
  });

  for (const [library, name] of [
    ["libatomic.so.1", "libatomic1"],
    ["libseccomp.so.2", "libseccomp2"],
  ]) {
    test(name, () => {
      // The loader stops at the first file of that name.
      const { status, stderr } = build(["--if-needed"], { LD_LIBRARY_PATH: makeDirectory({ [library]: "" }) });
      assert.match(stderr, new RegExp(`${library} is missing.*apt-get install ${name} `, "s"));
      assert.equal(status, 1);
    });
  }
});

/** A built copy of the project in a home directory of mode 0700, with none of this checkout's own settings. */
function makeCheckout(user) {
  const home = makeDirectory();
  const checkout = join(home, "my projects/redoubt");
  mkdirSync(join(checkout, "conf"), { recursive: true });
  const copy = (flags, names, to = "") =>
    execFileSync("cp", [...flags, ...names, join(checkout, to)], { cwd: repository, stdio: "pipe" });
  copy(
    ["-a"],
    readdirSync(repository).filter((name) => !/^(\.|node_modules$|conf$)/.test(name)),
  );
  copy(["-a"], ["conf/redoubt.conf"], "conf");
  try {
    copy(["-a", "--link"], ["node_modules"]);
  } catch {
    copy(["-a", "--remove-destination"], ["node_modules"]);
  }
  chmodSync(home, 0o700);
  if (user.uid) for (const path of [home, checkout]) chownSync(path, user.uid, user.gid);
  return { home, checkout };
}

function descendantsOf(pid) {
  return childrenOf(pid).flatMap((child) => [child, ...descendantsOf(child)]);
}

/** Runs `npm start` in a process group of its own, as a terminal would. */
async function npmStart(t, user) {
  const { home, checkout } = makeCheckout(user);
  const env = { PATH: process.env.PATH, HOME: home, REDOUBT_PORT: "0", npm_config_update_notifier: "false" };
  const npm = spawn("npm", ["start"], {
    cwd: checkout,
    env,
    detached: true,
    stdio: ["ignore", "pipe", "pipe"],
    ...user,
  });
  t.after(() => isAlive(npm.pid) && process.kill(-npm.pid, "SIGKILL"));
  const closed = once(npm, "close");
  let output = "";
  for (const stream of [npm.stdout, npm.stderr]) {
    stream.on("data", (text) => {
      output += text;
    });
  }
  const [, url] = await until(
    () => /listening on (https:\/\/localhost:\d+)/.exec(output),
    () => `the server to listen:\n${output}`,
  );
  const processes = descendantsOf(npm.pid);

  async function assertStopped() {
    const [status] = await closed;
    assert.match(output, /"msg":"stopped"/);
    assert.doesNotMatch(output, /compiling|installing/);
    assert.deepEqual(processes.filter(isAlive), []);
    assert.equal(status, 0);
  }
  const uids = new Set(processes.map((pid) => Number.parseInt(statusOf(pid).Uid, 10)));
  return { pid: npm.pid, url, checkout, uids: [...uids], assertStopped };
}

describe("npm start, beneath a directory of mode 0700", needs("npm"), () => {
  test("serves as an ordinary user, and stops on Ctrl-C", async (t) => {
    const { pid, url, checkout, uids, assertStopped } = await npmStart(t, isRoot ? NOBODY : {});
    assert.equal((await request(`${url}/hello`)).text, "Hello, World!");
    assert.deepEqual(uids, [isRoot ? NOBODY.uid : process.getuid()]);
    assert.equal(statSync(join(checkout, ".keymgr")).mode & 0o777, 0o700);
    process.kill(-pid, "SIGINT");
    await assertStopped();
  });

  test("serves as root, with a user for each role, and stops on SIGTERM", needsRoot, async (t) => {
    const { pid, url, uids, assertStopped } = await npmStart(t, {});
    assert.equal((await request(`${url}/hello`)).text, "Hello, World!");
    assert.match((await request(url)).text, /Redoubt is running/);
    assert.equal(uids.length, 3);
    process.kill(pid, "SIGTERM");
    await assertStopped();
  });
});
