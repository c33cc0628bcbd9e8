// Ten times each limit on what an application may ask of its worker.
import assert from "node:assert/strict";
import { once } from "node:events";
import net from "node:net";
import { before, test } from "node:test";
import { withBystander } from "../../support/bystander.ts";
import { site, startServer, suiteScope } from "../../support/server.ts";

const app = `
  import { broadcast, db, jsonRpc, mailbox, persistent } from "redoubt";
  const MIB = 1024 * 1024;
  const state = persistent("state", {});
  const unread = mailbox("unread");

  /** How many of the calls were refused by the time the worker had turned its loop, and why the last was. */
  async function refusals(count, call) {
    const reasons = [];
    for (let index = 0; index < count; index++) Promise.try(call).catch((error) => reasons.push(error.message));
    await new Promise(setImmediate);
    return { count: reasons.length, reason: reasons.at(-1) };
  }

  export const hello = () => "hello";
  export const topic = () => refusals(1, () => broadcast("", { topic: "a".repeat(10_240) }));
  export const largeBroadcast = () => refusals(1, () => broadcast(Buffer.alloc(20 * MIB)));
  export const broadcasts = (_req, block = Buffer.alloc(MIB)) => refusals(120, () => broadcast(block));
  export const largeMail = () => refusals(1, () => unread.send(Buffer.alloc(10 * MIB)));
  export const mail = (_req, block = Buffer.alloc(MIB / 2)) => refusals(240, () => unread.send(block));
  export const queries = () => refusals(10_000, () => db("main").query("select 1"));
  export const grow = () => void (state.bytes = Buffer.alloc(20 * MIB));
  export const rpc = jsonRpc({ nothing() {} });`;
const cases = {
  topic: ["a topic", 1, /topic/],
  largeBroadcast: ["a broadcast", 1, /broadcast/],
  broadcasts: ["broadcasts on their way", 100, /broadcast/],
  largeMail: ["a value in the mail", 1, /the limit is/],
  mail: ["mail on its way", 210, /too much mail/],
  queries: ["waiting queries", 8990, /is full/],
};

const scope = suiteScope();
let server;

before(async () => {
  const silentDatabase = net.createServer((socket) => socket.on("error", () => {}).resume()).listen(0, "127.0.0.1");
  await once(silentDatabase, "listening");
  scope.after(() => silentDatabase.close());
  const global = `pgsql main "host=127.0.0.1 port=${silentDatabase.address().port} user=app"`;
  const handlers = ["hello", "grow", "rpc", ...Object.keys(cases)];
  server = await startServer(scope, { config: site({ handlers, global }), app });
});

for (const [handler, [what, least, reason]] of Object.entries(cases)) {
  test(`ten times the limit on ${what} is refused at once`, async (t) => {
    const refused = (await withBystander(t, server, () => server.request(`/${handler}`), { mebibytes: 192 })).json();
    assert.ok(refused.count >= least, `${refused.count} were refused`);
    assert.match(refused.reason, reason);
  });
}

test("ten times the limit on a JSON-RPC batch is refused", async (t) => {
  const body = JSON.stringify(Array(1000).fill({ jsonrpc: "2.0", method: "nothing", id: 1 }));
  const options = { method: "POST", headers: { "content-type": "application/json" }, body };
  assert.equal((await withBystander(t, server, () => server.request("/rpc", options))).json().error.code, -32_600);
});

test("ten times the limit on persistent state vetoes a reload", async (t) => {
  await server.request("/grow");
  await withBystander(t, server, () => assert.rejects(server.reload(), /worker 1 vetoed it/), { mebibytes: 192 });
});
