import assert from "node:assert/strict";
import { chmodSync, cpSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { before, describe, test } from "node:test";
import { RawClient } from "../support/client.ts";
import { needsRoot } from "../support/prerequisites.ts";
import { makeDirectory, repository, site, startExample, startServer, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const jobs = `
import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { parentPort, threadId } from "node:worker_threads";
import { broadcast, db, log, RequestError, type TaskChannel, worker } from "redoubt";

export const echo = (input: unknown) => input;
export const thread = () => threadId;
export const uncopyable = () => () => {};
export const query = () => db("main");
export const shout = () => broadcast("hello");
export const post = (message) => parentPort.postMessage(message);
export const greet = () => log.info({ id: worker.id }, "from a task");
export function fail() { throw Object.assign(new TypeError("broken", { cause: new Error("deeper") }), { code: "E_OWN", f() {} }); }
export function refuse() { throw new RequestError(422, "not this one"); }
export async function double(_: unknown, channel: TaskChannel<number, number>) {
  for await (const value of channel) await channel.send(value * 2);
  return "done";
}
export async function failLate(_, channel) { await channel.send("first"); throw new Error("late"); }
export async function flood(count, channel) {
  let sent = 0;
  const sends = Array.from({ length: count }, (_, index) => channel.send(index).then(() => sent++));
  await channel.receive();

  log.info({ unasked: sent }, "flooded");
  await Promise.all(sends);
}
export function hurry(count, channel) { while (count--) channel.send(count); console.log("hurried"); }
export const wait = (_, channel) => channel.receive();
export async function spin(_, channel) { await channel.send(threadId); for (;;); }
export const exit = () => process.exit(3);
export const crash = () => new Promise(() => setImmediate(() => { throw new Error("uncaught"); }));
export function forget() { Promise.reject(new Error("unhandled")); }
export function litter() { setTimeout(() => process.exit(1), 1e6); return threadId; }
export const confined = (path) => Promise.all([
  () => readFileSync(path),
  () => writeFileSync(import.meta.dirname + "/new", ""),
  () => new Promise((resolve, reject) => createServer().on("error", reject).listen(0, "127.0.0.1", resolve)),
].map((attempt) => Promise.try(attempt).then(() => "allowed", (error) => error.code)));
export async function files() {
  const here = import.meta.dirname;
  const listed = readdirSync(here, { withFileTypes: true }).some((entry) => entry.name === "data.txt" && entry.isFile());
  return [(await import("./lazy.ts")).default, readFileSync(here + "/data.txt", "utf8"), statSync(here + "/data.txt").size, listed];
}
export async function borrow(_, channel) { await channel.send(0); for (;;) readFileSync(import.meta.dirname + "/data.txt"); }
`;

// Each request is the body of an async function, so that a test shows both what runs and what comes of it.
const app = `
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import * as redoubt from "redoubt";
const jobs = redoubt.taskModule(import.meta.resolve("./jobs.ts"));
const failure = (work) => Promise.try(work).then(() => "no failure", (error) => error.message);
const own = (name) => readFileSync(import.meta.dirname + "/" + name, "utf8");
const scope = { ...redoubt, jobs, failure, own, sleep, kept: {}, here: import.meta.url };
const AsyncFunction = (async () => {}).constructor;
export const run = async (req) => ({ value: await AsyncFunction(...Object.keys(scope), await req.text())(...Object.values(scope)) });
export function traced() {
  return redoubt.background(async () => {
    await sleep(1); // the traced line
  }, { name: "napper", trace: true }).done.then(() => "done");
}
`;

const files = {
  "app.ts": app,
  "jobs.ts": jobs,
  "lazy.ts": `import answer from "library"; export default answer as number;`,
  "node_modules/library/index.js": "module.exports = 42;",
  "common.cjs": `module.exports = { ["kind"]: () => typeof require("redoubt").reply };`,
  "data.txt": "some data",
};
const config = (global, load) => site({ handlers: ["run", "traced"], routes: "metrics /metrics", global, load });

let server;
const scope = suiteScope();
before(async () => {
  server = await startServer(scope, { files, config: config("task_threads 2") });
});

async function run(body, on = server) {
  const response = await on.request("/run", { method: "POST", body });
  assert.equal(response.status, 200, on.transcript);
  return response.json().value;
}

/** Leaves once the code has logged `word`. */
async function runAndLeave(body, word) {
  const client = await RawClient.connect(server.port());
  const code = `${body}; log.info("${word}"); await new Promise(() => {});`;
  client.send(`POST /run HTTP/1.1\r\nHost: a\r\nContent-Length: ${code.length}\r\n\r\n${code}`);
  await server.waitForLog(new RegExp(`^${word}$`));
  client.socket.resetAndDestroy();
}

describe("tasks", () => {
  test("threads start on demand, up to task_threads, and further tasks wait in order", async () => {
    const [ids, states, results, later] = await run(`
      const ids = [await jobs.start("thread").result, await jobs.start("thread").result];
      const tasks = [0, 1, 2, 3].map(() => jobs.start("wait"));
      const states = [tasks.map((task) => task.state)];
      await tasks[0].send("a");
      await tasks[0].result;
      states.push(tasks.map((task) => task.state));
      for (const task of tasks.slice(1).reverse()) await task.send("b");
      return [ids, states, await Promise.all(tasks.map((task) => task.result)), await failure(() => tasks[0].send(1))];`);
    assert.deepEqual(ids, [1, 1]);
    assert.deepEqual(states, [
      ["running", "running", "waiting", "waiting"],
      ["finished", "running", "running", "waiting"],
    ]);
    assert.deepEqual([results, later], [["a", "b", "b", "b"], "the task is over"]);
  });

  test("input and result are copies that keep their types", async () => {
    const copy = await run(`
      const input = { bytes: Buffer.from("abc"), map: new Map([[1, 2n ** 63n]]) };
      const task = jobs.start("echo", input);
      input.bytes.fill(0);
      const { bytes, map } = await task.result;
      return [bytes.toString(), String(map.get(1))];`);
    assert.deepEqual(copy, ["abc", "9223372036854775808"]);
  });

  test("the channel carries values both ways and in order, until it is ended", async () => {
    const [received, result] = await run(`
      const task = jobs.start("double");
      for (let value = 0; value < 300; value++) task.send(value);
      task.end();
      return [await Array.fromAsync(task), await task.result];`);
    assert.deepEqual([received, result], [Array.from({ length: 300 }, (_, index) => index * 2), "done"]);
  });

  test("a sender waits while 64 values are unread", async () => {
    await run(`kept.flood = jobs.start("flood", 200); await kept.flood.send("report");`);
    assert.equal((await server.waitForLog(/^flooded$/)).unasked, 64);
    assert.equal(await run("return (await Array.fromAsync(kept.flood)).length"), 200);
  });

  test("sends that nobody awaits are not lost when a task returns, nor fatal when it is aborted", async () => {
    const count = await run(`
      const doomed = jobs.start("spin");
      for (let value = 0; value < 100; value++) doomed.send(value);
      doomed.abort();
      const task = jobs.start("hurry", 100);
      await task.result;
      return (await Array.fromAsync(task)).length;`);
    assert.equal(count, 100);
    await server.waitForLog(/^hurried$/);
  });

  test("a thrown error keeps its class, fields, cause and stack, and follows the values sent before it", async () => {
    const [stack, ...rest] = await run(`
      const task = jobs.start("fail");
      const error = await task.result.catch((error) => error);
      const late = jobs.start("failLate");
      await failure(() => late.result);
      return [error.stack, error instanceof TypeError, error.code, error.cause.message, task.state,
        await late.receive(), await failure(() => late.receive())];`);
    assert.match(stack, /^TypeError: broken\n\s+at fail .*jobs\.ts:\d+/);
    assert.deepEqual(rest, [true, "E_OWN", "deeper", "finished", "first", "late"]);
    const refused = await server.request("/run", { method: "POST", body: `await jobs.start("refuse").result` });
    assert.deepEqual([refused.status, refused.text], [422, "not this one\n"]);
  });

  test("only a failure that nobody hears of is logged", async () => {
    await run(`await failure(() => Array.fromAsync(jobs.start("failLate"))); jobs.start("fail");`);
    assert.match((await server.waitForLog(/^the task "fail" failed: broken/)).stack, /jobs\.ts/);
    assert.equal(server.logs.filter(({ msg }) => /^the task .* failed/.test(msg)).length, 1);
  });

  test("abort and timeout stop busy loops, and waiting tasks get new threads", async () => {
    const [spun, fresh, ...rest] = await run(`
      const controller = new AbortController();
      const tasks = [jobs.start("spin"), jobs.start("spin", null, { signal: controller.signal })];
      const spun = await Promise.all(tasks.map((task) => task.receive()));
      const queued = jobs.start("thread", null, { timeout: 1 });
      const timedOut = await queued.result.catch((error) => error.name);
      const next = jobs.start("thread");
      { using _task = tasks[0]; }
      controller.abort(new Error("enough"));
      return [spun, await next.result, timedOut, ...await Promise.all(tasks.map((task) => failure(() => task.result))),
        ...[...tasks, queued].map((task) => task.state)];`);
    assert.ok(fresh > Math.max(...spun));
    assert.deepEqual(rest, ["TimeoutError", "the task was aborted", "enough", "aborted", "aborted", "aborted"]);
  });

  test("a task ends when its client leaves, unless it is detached", async () => {
    await runAndLeave(
      `kept.free = jobs.start("wait", null, { detached: true }); kept.tied = jobs.start("wait")`,
      "both",
    );
    const outcome = await run(`
      const tied = await kept.tied.result.catch((error) => error.name);
      await kept.free.send("still here");
      return [tied, await kept.free.result];`);
    assert.deepEqual(outcome, ["AbortError", "still here"]);
  });

  test("a task that crashes its thread, or leaves a timer on it, costs no other", async () => {
    const outcome = await run(`
      const bystander = jobs.start("wait");
      const tasks = ["exit", "crash", "forget", "litter", "thread"].map((name) => jobs.start(name));
      const [exit, crash, forgot, littered, next] = await Promise.all(tasks.map((task) => task.result.catch((error) => error.message)));
      await bystander.send("unharmed");
      return [exit, crash, forgot, tasks[1].state, next > littered, await bystander.result];`);
    assert.deepEqual(outcome, [
      "the task's thread exited with status 3",
      "the task's thread crashed: uncaught",
      "the task's thread crashed: unhandled",
      "aborted",
      true,
      "unharmed",
    ]);
  });

  test("more than 1,000 waiting tasks get 503, and aborted ones make room", async () => {
    const outcome = await run(`
      const holders = [jobs.start("wait"), jobs.start("wait")];
      const waiting = Array.from({ length: 1000 }, () => jobs.start("echo"));
      const status = await Promise.try(() => jobs.start("echo")).catch((error) => error.status);
      for (const task of waiting) task.abort();
      const next = jobs.start("echo", "room");
      for (const task of holders) await task.send(0);
      return [status, await next.result];`);
    assert.deepEqual(outcome, [503, "room"]);
    await server.waitForLog(/1000 tasks are waiting for a thread; see task_threads/);
  });

  test("the metrics count the tasks that wait for a thread", async () => {
    const untilWaiting = (count) =>
      until(
        async () => (await server.request("/metrics")).text.includes(`queue_length{pool="tasks"} ${count}\n`),
        `${count} waiting tasks`,
      );
    await run(`kept.queued = Array.from({ length: 5 }, () => jobs.start("wait"))`);
    await untilWaiting(3);
    await run("await Promise.all(kept.queued.map((task) => task.send(0).then(() => task.result)))");
    await untilWaiting(0);
  });

  test("a task is confined like its worker, and a denied file is logged", async () => {
    const path = join(makeDirectory({ "secret.txt": "outside" }), "secret.txt");
    assert.deepEqual(await run(`return jobs.start("confined", "${path}").result`), ["EACCES", "EPERM", "EPERM"]);
    await server.waitForLog(/the sandbox denied open of .*secret\.txt/);
  });

  test("log and worker work in a task, in CommonJS too, and the rest says why it does not", async () => {
    const [kind, message] = await run(`
      await jobs.start("greet").result;
      return [await taskModule(new URL("common.cjs", here)).start("kind").result, await failure(() => jobs.start("query").result)];`);
    assert.equal((await server.waitForLog(/^from a task$/)).id, 1);
    assert.equal(kind, "function");
    assert.match(message, /^db\(\) does not work in a task/);
    assert.match(
      await run(`return failure(() => jobs.start("shout").result)`),
      /^broadcast\(\) does not work in a task/,
    );
  });

  test("mistakes are named", async () => {
    const mistakes = {
      'taskModule("./jobs.ts")': /needs a file: URL.*"\.\/jobs\.ts"/,
      'taskModule(new URL("absent.ts", here)).start("a").result': /Cannot find module .*absent\.ts/,
      'jobs.start("ehco").result': /jobs\.ts exports no function "ehco".*echo/,
      'jobs.start("echo", () => {})': /^cannot copy the task's input/,
      'jobs.start("uncopyable").result': /^cannot copy the task's result/,
      'jobs.start("echo").send(Symbol())': /^cannot copy a value for the task's channel/,
      'jobs.start("echo").receive()': /will send no more/,
      'jobs.start("echo", 1, { timeout: -1 })': /a timeout must be from 1/,
      'jobs.start("echo", 1, { signal: AbortSignal.abort(new Error("early")) })': /^early$/,
      'jobs.start("post", "half done").result': /posted to parentPort.*use its channel/,
      'jobs.start("post", { outcome: "good" }).result': /posted to parentPort/,
      "background(sleep(1))": /needs a function/,
    };
    for (const [code, message] of Object.entries(mistakes))
      assert.match(await run(`return failure(() => ${code})`), message);
  });
});

describe("coroutines", () => {
  test("one is found by its id and killed through its signal, which is no failure", async () => {
    const [id, name] = await run(`
      const { id, name } = background(async function sleeper({ signal }) { await sleep(1e6, null, { signal }); });
      return [id, name];`);
    assert.equal(name, "sleeper");
    const isLeft = await run(
      `const found = coroutines().get(${id}); found.kill(); await found.done; return coroutines().has(${id});`,
    );
    assert.equal(isLeft, false);
    await run(`background(() => { throw new Error("oops"); }, { name: "clumsy" })`);
    await server.waitForLog(new RegExp(`^coroutine ${id + 1} "clumsy" failed: oops`));
    assert.doesNotMatch(server.transcript, /sleeper/);
  });

  test("one is outside the request and the lock that it was started in", async () => {
    await runAndLeave(
      `const lock = new Lock();
      using held = await lock.acquire();
      kept.tied = jobs.start("wait");
      background(async () => { kept.free = jobs.start("wait"); kept.turn = lock.acquire(); });
      await sleep(1);
      held.release()`,
      "started",
    );
    const outcome = await run(`
      await failure(() => kept.tied.result);
      await kept.free.send("free");
      return [await kept.free.result, await failure(() => kept.turn)];`);
    assert.deepEqual(outcome, ["free", "no failure"]);
  });

  test("a trace gives the start, each await and the end", async () => {
    await server.request("/traced");
    await server.waitForLog(/"napper" ends/);
    const line = app.split("\n").findIndex((text) => text.includes("the traced line")) + 1;
    const trace = server.logs.flatMap(({ msg }) => /"napper" (.*)/.exec(msg)?.[1] ?? []);
    assert.deepEqual(trace, ["starts", `resumes at file://${server.path("app.ts")}:${line}`, "ends"]);
  });

  test("they are killed when the worker has drained, before its stop hooks, and a busy task delays nothing", async () => {
    await run(`
      await jobs.start("spin", null, { detached: true }).receive();
      background(({ signal }) => sleep(1e6, null, { signal }).finally(() => log.info("end: cleaned up")));
      background(() => new Promise(() => {}), { name: "end: deaf" });
      on("stop", () => log.info("end: stop hook"));`);
    assert.equal((await server.stop()).status, 0);
    const lines = server.logs.flatMap(({ msg }) => /end: (.*)/.exec(msg)?.[1] ?? []);
    assert.deepEqual(lines, ["cleaned up", `deaf" still runs 500 ms after its kill`, "stop hook"]);
    assert.doesNotMatch(server.transcript, /killed|SIGKILL|exited with/);
  });
});

test("task_threads 0 is named as the reason that no task starts", async (t) => {
  const off = await startServer(t, { files, config: config("task_threads 0") });
  assert.equal(await run(`return failure(() => jobs.start("echo"))`, off), "tasks are turned off by task_threads 0");
});

describe("with the installation out of reach, and the application", needsRoot, () => {
  const places = {
    "outside a chroot": { root: "root jail", home: "code" },
    "inside a chroot": { root: "root jail", home: "jail/code" },
    "beneath a directory that only root may enter": { root: "", home: "code" },
  };
  for (const [place, { root, home }] of Object.entries(places)) {
    test(`${place}, threads borrow files beside the worker, and one can be aborted as it does`, async (t) => {
      const code = Object.entries(files).map(([name, text]) => [`${home}/${name}`, text]);
      const directory = makeDirectory({ ...Object.fromEntries(code), "jail/.keep": "" });
      for (const part of ["bin", "dist", "package.json"]) {
        cpSync(join(repository, part), join(directory, "redoubt", part), { recursive: true });
      }
      symlinkSync(join(repository, "node_modules"), join(directory, "redoubt/node_modules"));
      chmodSync(directory, 0o700);
      const command = join(directory, "redoubt/bin/redoubt");
      const jailed = await startServer(t, {
        directory,
        command,
        config: config(`privsep worker {\n ${root}\n runas nobody\n}`, `${home}/app.ts`),
      });

      const [here, reads, seen, missing] = await run(
        `const borrower = jobs.start("borrow");
        const seen = jobs.start("files").result;
        await borrower.receive();
        const reads = new Set();
        for (let count = 0; count < 20; count++) reads.add(await sleep(0).then(() => own("lazy.ts")));
        borrower.abort();
        await seen;
        await jobs.start("greet").result;
        reads.add(own("lazy.ts"));
        return [here, [...reads], await seen, await failure(() => taskModule(new URL("absent.ts", here)).start("a").result)];`,
        jailed,
      );
      assert.equal(here.includes("/dev/null/vfs/"), home === "code");
      assert.deepEqual([reads, seen], [[files["lazy.ts"]], [42, "some data", 9, true]]);
      assert.match(missing, /Cannot find module .*absent\.ts/);
      await jailed.waitForLog(/^from a task$/);
      assert.doesNotMatch(jailed.transcript, /denied/);
    });
  }
});

test("the example counts primes on threads, with progress", async (t) => {
  const example = await startExample(t, "tasks");
  assert.deepEqual((await example.request("/count?below=1000")).json(), { primes: 168 });
  assert.match((await example.request("/progress?below=1000")).text, /^10%\n20%\n.*100%\n168 primes\n$/s);
  await example.waitForLog(/^there are 168 primes below 1000$/);
  assert.doesNotMatch(example.transcript, /denied/);
});
