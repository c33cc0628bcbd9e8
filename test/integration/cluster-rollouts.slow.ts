// Rollouts that fail, and nodes of different releases. The tests of a suite go on from where the last one ended.
import assert from "node:assert/strict";
import { globSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { before, describe, test } from "node:test";
import { siteWithApps } from "../support/apps.ts";
import { applyLoad } from "../support/client.ts";
import { answersOf, launchMinion, minionsOf, reloadOf, startFront, startMinion } from "../support/cluster.ts";
import { editableInstallation } from "../support/installation.ts";
import { needs } from "../support/prerequisites.ts";
import { makeDirectory, repository, runCommand, site, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

describe("rollouts", () => {
  const scope = suiteScope();
  /** Files in it stand for what differs between machines, or from one moment to the next. */
  const conditions = makeDirectory();
  const set = (name) => writeFileSync(join(conditions, name), "");
  const clear = (name) => rmSync(join(conditions, name));
  let front;
  let a;
  let b;

  const release = (version) => ({
    "redoubt.conf": siteWithApps(
      { shop: `unveil ${conditions} r` },
      {
        global: `worker_stop_timeout 1m\nload code/app.ts\nunveil ${conditions} r`,
        handlers: ["hello", "wait"],
        routes: `metrics /metrics\nredirect ^/release$ 302 /${version}`,
      },
    ),
    "code/app.ts": `import { existsSync } from "node:fs";
      import { on } from "redoubt";
      const { LABEL } = process.env;
      on("unload", () => { if (existsSync("${conditions}/keep ${version}")) throw new Error("not now"); });
      console.log(LABEL + " loads ${version}");
      while (existsSync("${conditions}/hold ${version} on " + LABEL)) await new Promise((go) => setTimeout(go, 20));
      if (existsSync("${conditions}/break ${version} on " + LABEL)) throw new Error("${version} is broken here");
      export const hello = () => LABEL + " ${version}";
      export const wait = () => (LABEL === "b" ? new Promise(() => console.log("b waits")) : LABEL);`,
    "shop/server.js": `if (require("node:fs").existsSync("${conditions}/break shop")) throw new Error("no database");
      require("node:http").createServer((req, res) => res.end("shop ${version}")).listen(process.env.PORT);`,
  });
  const frontsRelease = async () => (await front.request("/release")).headers.location;
  const metrics = async () => (await front.request("/metrics")).text;

  before(async () => {
    front = await startFront(scope, { files: release("one") });
    a = await startMinion(scope, front, { label: "a" });
    b = await startMinion(scope, front, { label: "b" });
  });

  test("a reload takes one minion after the other, then the front, and only then returns", async () => {
    set("hold two on a");
    front.write(release("two"));
    const reloading = reloadOf(front);
    await a.waitForLog(/^a loads two/);
    await answersOf(front, "a one", "b one");
    assert.equal(await frontsRelease(), "/one");
    clear("hold two on a");
    assert.deepEqual(await reloading, { status: 0, stdout: "reloaded\n", stderr: "" });

    const [doneOnA, begunOnB] = [await a.waitForLog(/^reloaded$/), b.logs.findLast(({ msg }) => /^fetched/.test(msg))];
    assert.ok(doneOnA.time <= begunOnB.time);
    assert.ok(b.logs.some(({ msg }) => msg === "reloaded"));
    assert.equal(await frontsRelease(), "/two");
    await answersOf(front, "a two", "b two");
  });

  test("if a minion fails, all go back without a failed request, and the command says who and why", async () => {
    const stop = applyLoad(2, async (count) => {
      await new Promise((resolve) => setTimeout(resolve, 10));
      assert.equal((await front.request(count % 2 ? "/hello" : "/shop/", { method: "POST" })).status, 200);
    });
    set("break three on b");
    front.write(release("three"));
    const { status, stderr } = await reloadOf(front);
    assert.equal(status, 1);
    assert.match(stderr, new RegExp(`minion ${b.name} cannot run version \\w{12}: .*three is broken here`, "s"));
    assert.match(stderr, new RegExp(`minion ${a.name} went back to the last good version`));
    assert.deepEqual((await stop()).failures, []);
    assert.equal(await frontsRelease(), "/two");
    await answersOf(front, "a two", "b two");
    assert.equal((await front.request("/shop/")).text, "shop two");
  });

  test("an app that does not start fails the rollout, which reaches no further minion", async () => {
    set("break shop");
    front.write(release("four"));
    const workers = b.children("worker");
    const { status, stderr } = await reloadOf(front);
    assert.equal(status, 1);
    assert.match(stderr, new RegExp(`minion ${a.name} cannot run .*app shop did not start.*no database`, "s"));
    assert.deepEqual(b.children("worker"), workers);
  });

  test("a minion that starts again gets the last good version, and tries until all of it runs", async () => {
    await b.kill();
    b = launchMinion(scope, front, { label: "b", directory: b.directory });
    await b.waitForLog(/^this minion serves nothing yet; trying again/);
    assert.match(await metrics(), /^redoubt_minions 1$/m);
    assert.equal((await metrics()).match(/^redoubt_minion_outdated\S+ 1$/gm).length, 1);
    clear("break shop");
    await answersOf(front, "a two", "b two");
    b.name = (await minionsOf(front))[1].name;
  });

  test("the front's metrics have each minion's, and say which one does not answer", async () => {
    process.kill(b.children("app shop")[0], "SIGKILL");
    const deaths = `redoubt_minion_app_deaths_total{minion="${b.name}",app="shop"} 1\n`;
    await until(async () => (await metrics()).includes(deaths), "the app's death to be counted");
    const text = await metrics();
    assert.ok(text.includes(`redoubt_minion_app_instances{minion="${a.name}",app="shop"} 1\n`));
    assert.match(text, new RegExp(`^redoubt_minion_requests_total{minion="${a.name}",status="2xx"} [1-9]`, "m"));
    assert.match(text, /^redoubt_reloads_total{outcome="failed"} 2$/m);
    assert.doesNotMatch(text, /^redoubt_minion_(outdated\S+ 1|up\S+ 0)$/m);
    const heads = text.split("\n").map((line) => line.replace(/ \S+$/, ""));
    assert.equal(new Set(heads).size, heads.length);

    b.process.kill("SIGSTOP");
    try {
      await until(async () => (await metrics()).includes(`redoubt_minion_up{minion="${b.name}"} 0\n`), "b to be down");
    } finally {
      b.process.kill("SIGCONT");
    }
  });

  test("a minion that is lost in its turn fails the rollout, and one that joins meanwhile has the old version", async (t) => {
    set("hold five on b");
    front.write(release("five"));
    const reloading = reloadOf(front);
    await b.waitForLog(/^b loads five/);
    const c = await startMinion(t, front, { label: "c" });
    await answersOf(front, "a five", "b two", "c two");
    await b.kill();
    assert.match((await reloading).stderr, new RegExp(`minion ${b.name} cannot run version \\w+: it was lost`));
    await answersOf(front, "a two", "c two");
    await c.stop();
  });

  test("if the front fails after its minions have succeeded, they go back", async () => {
    set("hold six on a");
    front.write(release("six"));
    const workers = front.children("worker");
    const reloading = reloadOf(front);
    await a.waitForLog(/^a loads six/);
    for (const pid of front.children("worker")) if (!workers.includes(pid)) process.kill(pid, "SIGKILL");
    await front.waitForLog(/^worker 1 .*SIGKILL/);
    const since = front.logs.length;
    clear("hold six on a");
    assert.match((await reloading).stderr, /a worker ended right after/);
    await front.waitForLog(/^minion \S+ went back/, since);
    await answersOf(front, "a two");
  });

  test("a minion that cannot go back is named", async () => {
    b = await startMinion(scope, front, { label: "b", directory: b.directory });
    for (const condition of ["keep seven", "break seven on b"]) set(condition);
    front.write(release("seven"));
    assert.match((await reloadOf(front)).stderr, new RegExp(`minion ${a.name} could not go back, .*not now`));
    assert.ok((await metrics()).includes(`redoubt_minion_outdated{minion="${a.name}"} 1\n`));
    clear("keep seven");
  });

  test("a minion that is draining is passed over", async () => {
    await until(() => {
      front.request("/wait", { method: "POST" }).catch(() => {});
      return b.logs.some(({ msg }) => msg === "b waits");
    }, "a request that keeps b from ending");
    await b.signal("SIGTERM", /^stopping/);
    front.write(release("eight"));
    assert.equal((await reloadOf(front)).status, 0);
    assert.equal(b.exit, undefined);
    await answersOf(front, "a eight");
  });

  test("a rollout that gives a route a guard fails none of its requests", async () => {
    const stop = applyLoad(4, async () => assert.equal((await front.request("/hello")).status, 200));
    const files = release("nine");
    files["redoubt.conf"] = files["redoubt.conf"].replace("handler hello", "$&\n on_headers stamp");
    files["code/app.ts"] += `export const stamp = (req) => { req.setHeader("x-guarded", "yes"); };`;
    front.write(files);
    assert.equal((await reloadOf(front)).status, 0);
    assert.equal((await front.request("/hello")).headers["x-guarded"], "yes");
    assert.deepEqual((await stop()).failures, []);
    await until(() => a.children("worker").length === 1, "the old worker to end");
  });
});

describe("nodes of different releases", () => {
  const scope = suiteScope();
  const options = { config: site({ handlers: ["hello"] }), app: "export const hello = () => process.env.LABEL;" };
  let older;
  let newer;
  let front;

  before(async () => {
    [older, newer] = [editableInstallation(), editableInstallation()];
    older.release("0.2.3");
    newer.release("0.3.0");
    // As if the newer release had brought this setting.
    const field = /^ *hstsSubdomains: any\w*,\n/m;
    const files = globSync("dist/cli/**/*.js", { cwd: repository });
    const [file] = files.filter((name) => field.test(readFileSync(join(repository, name), "utf8")));
    older.edit(file, (text) => text.replace(field, ""));
    front = await startFront(scope, { ...options, command: newer.command });
  });

  test("an older minion warns of a setting that it lacks, and refuses a version that uses it", async (t) => {
    const minion = await startMinion(t, front, { label: "older", command: older.command });
    await front.waitForLog(/^this minion's Redoubt lacks http.hstsSubdomains, so/);
    await answersOf(front, "older");
    assert.equal((await minionsOf(front))[0].software, "0.2.3");

    front.write({ "redoubt.conf": `http_hsts_subdomains no\n${options.config}` });
    const { status, stderr } = await reloadOf(front);
    assert.equal(status, 1);
    assert.match(stderr, new RegExp(`minion ${minion.name} .* uses http.hstsSubdomains, .*; upgrade the minion`));
  });

  test("an older front is upgraded after its minion, and no request fails", async (t) => {
    const oldFront = await startFront(t, { ...options, command: older.command });
    const minion = await startMinion(t, oldFront, { label: "newer", command: newer.command });
    await minion.waitForLog(/^the front's Redoubt lacks http.hstsSubdomains, so this minion's default holds/);
    const stop = applyLoad(1, async () => {
      await new Promise((resolve) => setTimeout(resolve, 10));
      assert.equal((await oldFront.request("/hello")).text, "newer");
    });
    older.release("0.3.0");
    assert.equal((await older.run("upgrade", oldFront.pid)).stdout, "upgraded from 0.2.3 to 0.3.0\n");
    await answersOf(oldFront, "newer");
    assert.deepEqual((await stop()).failures, []);
  });

  test("a minion that is two releases away does not join, and both say so", async (t) => {
    older.release("0.5.0");
    const minion = launchMinion(t, front, { command: older.command });
    const mismatch = "the minion runs Redoubt 0.5.0 and the front 0.3.0";
    await minion.waitForLog(new RegExp(`^cannot join the front .*: ${mismatch}`));
    await front.waitForLog(new RegExp(`^refused minion \\S+: ${mismatch}`));
    assert.deepEqual(await minionsOf(front), []);
  });
});

test("the Compose file builds its image once", needs("docker-compose"), async () => {
  const args = ["--file", join(repository, "deploy/cluster.yaml"), "config"];
  const { stdout } = await runCommand(args, { program: "docker-compose" });
  assert.deepEqual([stdout.match(/^ {4}build:/gm).length, stdout.match(/^ {4}image: redoubt$/gm).length], [1, 2]);
});
