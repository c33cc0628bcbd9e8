import assert from "node:assert/strict";
import { test } from "node:test";
import { RawClient } from "../support/client.ts";
import { launchServer, site, startServer } from "../support/server.ts";
import { until } from "../support/wait.ts";

const app = `
import { log, makeBusy, on, persistent, shutdown, worker } from "redoubt";
const say = (what) => log.info("hook " + what);
const visits = persistent("visits", { count: 0, seen: new Set() });
let veto = false;

on("start", async () => { await new Promise((resolve) => setTimeout(resolve, 20)); say("start " + worker.args.join("+")); });
on("signal", (signal) => say(signal));
on("unload", () => !veto);
on("stop", () => { throw new Error("one hook fails"); });
on("stop", async (reason) => say("stop " + reason));
on("teardown", () => say("teardown"));
export const onload = (action) => say(action);

export const visit = (req) => ({ count: ++visits.count, seen: [...visits.seen.add(req.query)] });
export const object = (req) => { veto = req.query === "veto"; visits.extra = req.query === "function" ? () => {} : 1; };
export const quit = () => { shutdown(3); return "bye"; };
export const id = () => worker.id;
export function busy(req) {
  makeBusy();
  say("busy " + worker.id);
  return new Promise((resolve) => req.signal.addEventListener("abort", () => resolve("")));
}
export function logged() {
  log.child({ user: 7 }).error({ err: new Error("boom"), big: 1n, process: "parent" }, "from %s", "pino");
  log.debug("not at this level");
}`;
const config = (global = "") =>
  site({ handlers: ["visit", "object", "quit", "id", "busy", "logged"], load: "app.ts onload", global });
const hooksOf = (server, since = 0) => server.logs.slice(since).flatMap(({ msg }) => /^hook (.*)/.exec(msg)?.[1] ?? []);

test("hooks run in order through a start, a reload and a stop, and state survives the reload", async (t) => {
  const server = await startServer(t, { app, config: config(), args: ["--", "-x", "y"] });
  assert.deepEqual(hooksOf(server), ["start -x+y", "load"]);
  await server.signal("SIGUSR2", /hook SIGUSR2/);
  await server.request("/visit?a");

  let since = server.logs.length;
  await server.reload();
  await server.waitForLog(/hook stop reload/);
  assert.deepEqual(hooksOf(server, since), ["SIGHUP", "unload", "start -x+y", "load", "stop reload"]);
  assert.deepEqual((await server.request("/visit?b")).json(), { count: 2, seen: ["a", "b"] });
  await server.waitForLog(/a stop hook failed: one hook fails/);

  await server.request("/object?veto");
  await assert.rejects(server.reload(), /worker 1 vetoed it: an unload hook returned false/);
  await server.request("/object?function");
  since = server.logs.length;
  await assert.rejects(
    server.reload(),
    /vetoed it: its persistent state cannot be carried over: .*could not be cloned/,
  );
  await server.waitForLog(/hook load/, since);
  assert.equal((await server.request("/visit")).json().count, 3);

  await server.request("/logged");
  const entry = await server.waitForLog(/^from pino$/);
  assert.partialDeepStrictEqual(entry, { level: 50, user: 7, big: 1, process: "worker 1", err: { message: "boom" } });
  assert.doesNotMatch(server.transcript, /not at this level/);
});

test("a busy worker leaves connections to the other, and shutdown tears down once, after every worker has stopped", async (t) => {
  const server = await startServer(t, { app, config: config("workers 2") });
  const holder = (await RawClient.connect(server.port())).send("GET /busy HTTP/1.1\r\nhost: a\r\n\r\n");
  const busyId = Number((await server.waitForLog(/hook busy/)).msg.at(-1));
  for (let count = 0; count < 20; count++) assert.notEqual((await server.request("/id")).json(), busyId);
  holder.socket.destroy();
  await until(async () => (await server.request("/id")).json() === busyId, "the worker to accept again");

  const since = server.logs.length;
  assert.equal((await server.request("/quit")).text, "bye");
  assert.equal((await server.exited()).status, 3);
  assert.deepEqual(hooksOf(server, since), ["stop stop", "stop stop", "teardown"]);
});

test("a start hook that throws, or a hook for no event, fails the start", async (t) => {
  for (const [code, complaint] of [
    [`on("start", async () => { throw new Error("no database"); })`, /did not start: a start hook failed: no database/],
    [`on("requests", () => {})`, /no event "requests"; did you mean "request"/],
  ]) {
    const server = launchServer(t, { app: `import { on } from "redoubt"; ${code}`, config: site() });
    assert.equal((await server.exited()).status, 1);
    assert.match(server.stderr, complaint);
  }
});

test("request hooks run in order before each handler, and can refuse, also after waiting", async (t) => {
  const guarded = `
    import { on, reply } from "redoubt";
    const first = (req) => { req.state.trail = "first"; return req.query !== "deny"; };
    on("request", first);
    // Disposing of one registration leaves the other.
    on("request", first)[Symbol.dispose]();
    on("request", async (req) => {
      await new Promise((resolve) => setImmediate(resolve));
      if (req.query === "throw") throw new Error("no");
      if (req.query === "teapot") return reply(418, "short and stout");
      req.state.trail += " second";
    });
    export const trail = (req) => req.state.trail;`;
  const server = await startServer(t, { app: guarded, config: site({ handlers: ["trail"] }) });
  const answers = await Promise.all(["", "deny", "teapot", "throw"].map((query) => server.request(`/trail?${query}`)));
  assert.deepEqual(
    answers.map(({ status, text }) => [status, text]),
    [
      [200, "first second"],
      [403, ""],
      [418, "short and stout"],
      [500, ""],
    ],
  );
});
