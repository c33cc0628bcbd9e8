import assert from "node:assert/strict";
import { before, test } from "node:test";
import { site, startServer, suiteScope } from "../support/server.ts";

const app = `
import { log, mailbox, on, worker } from "redoubt";
const box = mailbox("box");
const got = [];
on("start", () => mailbox("greetings").send(worker.id, { to: 1 }));
(async () => {
  for await (const { value, from } of box) {
    if (value === "report") log.info({ got: got.splice(0) }, "report");
    else got.push(value instanceof Map ? [from, typeof value.get("n"), value.get("bytes").length] : value);
  }
})();
const outcome = (promise) => promise.then(() => "sent", (error) => error.message);

export async function send() {
  await box.send(new Map([["n", 1n], ["bytes", new Uint8Array(3)]]));
  await box.send("only you", { to: 2 });
  await Promise.all(Array.from({ length: 2000 }, (_, index) => box.send(index)));
  await box.send("report");
}
export async function greetings() {
  const senders = [];
  for await (const { from } of mailbox("greetings")) if (senders.push(from) === 2) return senders.sort();
}
export const mistakes = () => Promise.all([box.send(1, { to: 9 }), box.send(() => {}), box.send("x".repeat(2e6))].map(outcome));
export async function flood() {
  const unread = mailbox("unread");
  const unawaited = await Promise.all(Array.from({ length: 20 }, () => outcome(mailbox("none").send("x".repeat(1e6), { to: 9 }))));
  for (let count = 0; count < 100; count++) {
    const result = await outcome(unread.send("x".repeat(1e6), { to: 2 }));
    if (result !== "sent") return { count, result, last: unawaited.at(-1) };
  }
}`;

const suite = suiteScope();
let server;
before(async () => {
  const handlers = ["send", "greetings", "mistakes", "flood"];
  server = await startServer(suite, { app, config: site({ handlers, global: "workers 2\nworker_no_accept 2" }) });
});

test("structured values reach one worker or all, once each and in order", async () => {
  await server.request("/send");
  const numbers = Array.from({ length: 2000 }, (_, index) => index);
  await server.waitForLog(/^report$/, server.logs.indexOf(await server.waitForLog(/^report$/)) + 1);
  const reports = Object.fromEntries(server.logs.filter(({ got }) => got).map(({ process, got }) => [process, got]));
  assert.deepEqual(reports, {
    "worker 1": [[1, "bigint", 3], ...numbers],
    "worker 2": [[1, "bigint", 3], "only you", ...numbers],
  });
});

test("mail that is sent during the start waits for its reader", async () => {
  assert.deepEqual((await server.request("/greetings")).json(), [1, 2]);
});

test("a send that cannot succeed says why", async () => {
  const [absent, uncloneable, large] = (await server.request("/mistakes")).json();
  assert.equal(absent, "worker 9 is not running");
  assert.match(uncloneable, /could not be cloned/);
  assert.match(large, /the limit is 1048576/);
});

test("both queues are bounded, and a full one fails the sender without harming the receiver", async () => {
  const { count, result, last } = (await server.request("/flood")).json();
  assert.deepEqual([count, result], [12, "cannot deliver to worker 2: its mailboxes are full"]);
  assert.match(last, /too much mail is on its way/);
  assert.doesNotMatch(server.transcript, /restarting/);
});
