import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate as nextTurn } from "node:timers/promises";
import { sendLogTo } from "../../base/log.ts";
import { Unreachable } from "../../processes/acme/failures.ts";
import { OrderSlots } from "../../processes/acme/order-slots.ts";
import { Renewal } from "../../processes/acme/renewal.ts";

test("after a failure another server tries next, even if the one that failed wakes first", async (t) => {
  sendLogTo(() => {});
  t.mock.timers.enable({ apis: ["Date"] });
  const store = {};
  const keymgr = {
    async ask(type, { state }) {
      if (type === "saveRenewal") store.state = state;
      return type === "readRenewal" ? store : true;
    },
  };
  const attempts = [];
  async function start(server) {
    const createOrder = () => {
      attempts.push(server);
      throw new Unreachable("no route");
    };
    const setup = { name: "a.test", acmeConfig: { settings: {} }, authority: { createOrder }, keymgr };
    const renewal = new Renewal(setup, new OrderSlots(), () => {});
    t.after(() => renewal.stop());
    await nextTurn();
    return renewal;
  }
  async function wakeAt(lateness, renewals) {
    t.mock.timers.setTime(Date.parse(store.state.notBefore) + lateness);
    for (const renewal of renewals) {
      renewal.wake();
      await nextTurn();
    }
  }

  const [first, second] = [await start("first"), await start("second")];
  await wakeAt(1000, [first, second]);
  await wakeAt(1000, [second, first]);
  assert.deepEqual(attempts, ["first", "second", "first"]);
  await wakeAt(5000, [first]);
  assert.deepEqual(attempts.slice(3), ["first"], "a server that is alone goes on trying");
});
