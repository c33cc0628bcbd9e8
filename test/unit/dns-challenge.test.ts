// What BIND cannot be made to do: answer an update falsely.
import assert from "node:assert/strict";
import dgram from "node:dgram";
import { once } from "node:events";
import net from "node:net";
import { test } from "node:test";
import { DnsChallenge } from "../../processes/acme/dns-challenge.ts";
import { isAuthentic, signUpdate } from "../../processes/keymgr/dns-updates.ts";
import { parseTsigKey } from "../../processes/keymgr/tsig-key.ts";

const key = parseTsigKey({ name: "key", bytes: Buffer.from("hmac-sha256:redoubt:c2VjcmV0") });
const record = "_acme-challenge.a.test";
const keymgr = {
  ask: async (type, body) =>
    type === "signDnsUpdate" ? signUpdate({ ...body, record, value: "value" }, key) : isAuthentic(body, key),
};

/** Every name is the top of a zone and has no other record. `answer` takes an update, with its length in front. */
async function startNameServer(t, answer) {
  const tcp = net.createServer((socket) => socket.once("data", (update) => socket.end(answer(update))));
  await once(tcp.listen(0, "127.0.0.1"), "listening");
  const { port } = tcp.address();
  const udp = dgram.createSocket("udp4", (query, from) => {
    const question = query.subarray(12, query.indexOf(0, 12) + 5);
    const isSoa = question.at(-3) === 6;
    const soa = isSoa ? `c00c00060001000000000018c00cc00c${"00000001".repeat(5)}` : "";
    const hex = `${query.toString("hex", 0, 2)}84000001000${Number(isSoa)}00000000${question.toString("hex")}${soa}`;
    udp.send(Buffer.from(hex, "hex"), from.port, from.address);
  });
  await once(udp.bind(port, "127.0.0.1"), "listening");
  t.after(() => [tcp.close(), udp.close()]);
  return { host: "127.0.0.1", port };
}

for (const [what, [answer, reason]] of Object.entries({
  "an unsigned success": [() => Buffer.from(`000c0000a800${"0000".repeat(4)}`, "hex"), /is not signed with the key/],
  "the update's own signature": [(update) => update, /is not signed with the key/],
  "three bytes": [() => Buffer.from("0003000000", "hex"), /its answer is not DNS/],
  nothing: [() => "", /it closed the connection without an answer/],
})) {
  test(`an update that is answered with ${what} fails`, async (t) => {
    const settings = { dnsServer: await startNameServer(t, answer), dnsChecks: [], dnsTimeout: 1 };
    await assert.rejects(new DnsChallenge("a.test", { settings, dnsAliases: {} }, keymgr).publish("token"), reason);
  });
}
