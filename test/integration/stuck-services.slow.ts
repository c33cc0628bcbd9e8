// Each waits out the 30 s that a service has to answer, so they run at once.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { acmeSite, startAcmeServer, whenServing } from "../support/acme.ts";
import { answersOf, nameOf, startFront, startMinion } from "../support/cluster.ts";
import { MockCa } from "../support/mock-ca.ts";
import { isAlive } from "../support/processes.ts";
import { site, startServer } from "../support/server.ts";
import { until } from "../support/wait.ts";

const app = `export const hello = () => "hello";`;

/** Stops the child, and resolves once another has taken its place. */
async function outlive(server, role) {
  const [stuck] = server.children(role);
  process.kill(stuck, "SIGSTOP");
  await until(
    () => server.children(role).some((pid) => pid !== stuck),
    () => `a new ${role}:\n${server.transcript}`,
    120_000,
  );
  assert.equal(isAlive(stuck), false);
  const { msg } = await server.waitForLog(/has been stuck/);
  assert.equal(msg, `${role} (pid ${stuck}) has been stuck for 30 s, and is being ended`);
}

describe("a service that is stuck is replaced", { concurrency: true }, () => {
  test("keymgr, and handshakes succeed again", async (t) => {
    const server = await startServer(t, { config: site({ tls: true, handlers: ["hello"] }), app });
    await outlive(server, "keymgr");
    await server.waitForLog(/^certificates reloaded/);
    assert.equal((await server.request("/hello")).text, "hello");
  });

  test("acme, and names are ordered again, while keymgr is left alone", async (t) => {
    const ca = await MockCa.start(t);
    const server = await startAcmeServer(t, ca, ["first.test"]);
    await whenServing(server, "first.test");
    const keymgr = server.children("keymgr");
    await outlive(server, "acme");
    server.write({ "redoubt.conf": acmeSite(ca, ["first.test", "second.test"]) });
    await server.reload();
    await whenServing(server, "second.test");
    assert.deepEqual(server.children("keymgr"), keymgr);
  });

  for (const role of ["hub", "uplink"]) {
    test(`the ${role}, and the minion serves again`, async (t) => {
      const front = await startFront(t, { config: site({ handlers: ["hello"] }), app });
      const minion = await startMinion(t, front);
      await outlive(role === "hub" ? front : minion, role);
      await nameOf(minion, 2);
      await answersOf(front, "hello");
    });
  }
});
