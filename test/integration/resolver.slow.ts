// Host names in a worker, with an /etc and name servers of the test's own. Outside a chroot the C library answers,
// so the same expectations hold our resolver to its behaviour.
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { before, describe, test } from "node:test";
import { invoke, outboundApp, outboundHandlers } from "../support/outbound-app.ts";
import { needs, needsRoot, unlessHostHas } from "../support/prerequisites.ts";
import { makeDirectory, site, startServer, suiteScope, writeFiles } from "../support/server.ts";
import { until } from "../support/wait.ts";

const finder = `import { lookup } from "node:dns/promises";
export const find = (name, family) => lookup(name, { family: Number(family) || 0 }).then(({ address }) => address, ({ code }) => code);`;

const app = `${outboundApp}
${finder}
import { resolve4 } from "node:dns/promises";
import { taskModule } from "redoubt";
export const look = async (req) => [await find(...(await req.json()))];
export const inTask = async (req) => [await taskModule(import.meta.resolve("./find.ts")).start("find", (await req.json())[0]).result];
export const resolve = async (req) => resolve4(...(await req.json())).catch(({ code }) => [code]);
`;

const RCODES = { broken: 2, refused: 5 };
const OPTIONS = "options timeout:1 attempts:1";
const FILES = {
  hosts: "127.0.0.1 localhost\n127.0.1.1 listed alias # comment\nfd00::1 six.test\n",
  "resolv.conf": `; comment\nnameserver 127.0.0.53\nsearch first.test second.test\n${OPTIONS} ndots:2\n`,
};

/** Has these IPv4 addresses. A name that starts with "silent", "broken" or "refused" is treated so. */
async function nameServer(t, address, records) {
  const socket = createSocket("udp4", (query, from) => {
    const end = query.indexOf(0, 12) + 5;
    const labels = [];
    for (let at = 12; query[at] > 0; at += query[at] + 1)
      labels.push(query.toString("latin1", at + 1, at + 1 + query[at]));
    if (labels[0] === "silent") return;
    const known = records[labels.join(".").toLowerCase()];
    const found = known && query.readUInt16BE(end - 4) === 1;
    const rcode = known ? 0 : (RCODES[labels[0]] ?? 3);
    const head = [query[0], query[1], 0x81, 0x80 | rcode, 0, 1, 0, found ? 1 : 0, 0, 0, 0, 0];
    const record = found ? [0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4, ...known.split(".").map(Number)] : [];
    socket.send(Buffer.from([...head, ...query.subarray(12, end), ...record]), from.port, from.address);
  });
  await once(socket.bind(53, address), "listening");
  t.after(() => socket.close());
}

function inNamespaces(etc) {
  const scope = suiteScope();
  before(async () => {
    await nameServer(scope, "127.0.0.53", {
      "db.second.test": "127.0.2.1",
      "db.shop": "127.0.2.2",
      "db.shop.first.test": "127.0.2.3",
      "db.shop.test": "127.0.2.4",
      "db.shop.test.first.test": "127.0.2.5",
      "only.shop.test.second.test": "127.0.2.6",
      "broken.second.test": "127.0.2.7",
      "six.test": "127.0.2.8",
    });
    await nameServer(scope, "127.0.0.54", { "db.third.test": "127.0.3.1" });
  });

  for (const [where, root] of Object.entries({
    "outside a chroot": "",
    "in a chroot": "privsep worker {\n root jail\n}",
  })) {
    describe(where, () => {
      const own = suiteScope();
      let server;
      const ask = async (handler, ...args) => (await invoke(server, handler, ...args))[0];
      before(async () => {
        writeFiles(etc, FILES);
        const handlers = [...outboundHandlers, "look", "inTask", "resolve"];
        const config = site({ handlers, global: `${root}\npledge inet` });
        server = await startServer(own, { app, config, files: { "jail/.keep": "", "find.ts": finder } });
      });

      for (const [name, expected, family = 0] of [
        ["ALIAS", "127.0.1.1"],
        ["db", "127.0.2.1"],
        ["db.shop", "127.0.2.3"],
        ["db.shop.", "127.0.2.2"],
        ["db.shop.test", "127.0.2.4"],
        ["only.shop.test", "127.0.2.6"],
        ["six.test", "127.0.2.8", 4],
        ["absent", "ENOTFOUND"],
        ["broken", "127.0.2.7"],
        ["broken.shop.test", "EAI_AGAIN"],
        ["refused.shop.test", "EAI_AGAIN"],
        ["silent.shop.test.", "EAI_AGAIN"],
      ]) {
        test(`${name} gives ${expected}`, async () => assert.equal(await ask("look", name, family), expected));
      }

      test("fetch tells a name server's failure from a host that does not exist", async () => {
        const { code, message, cause } = await invoke(server, "call", "http://broken.shop.test/");
        assert.deepEqual([code, cause], ["dns", "EAI_AGAIN"]);
        assert.match(message, /the name server gave no answer/);
      });

      test("a task's thread finds the same", async () => {
        assert.deepEqual([await ask("inTask", "alias"), await ask("inTask", "db")], ["127.0.1.1", "127.0.2.1"]);
      });

      test("files that are replaced by rename take effect, each time", async () => {
        const becomes = (name, expected) =>
          until(async () => (await ask("look", name)) === expected, `${name} to be ${expected}`);
        writeFiles(etc, { "resolv.conf": `nameserver 127.0.0.54\nsearch third.test\n${OPTIONS}\n` });
        await becomes("db", "127.0.3.1");
        assert.equal(await ask("resolve", "db.third.test"), "127.0.3.1");
        await until(async () => (await ask("inTask", "db")) === "127.0.3.1", "the thread to follow");
        writeFiles(etc, { hosts: "127.0.1.2 listed\n" });
        await becomes("listed", "127.0.1.2");
        writeFiles(etc, { "resolv.conf": `nameserver 127.0.0.55\n${OPTIONS}\n` });
        await becomes("db", "EAI_AGAIN");
        assert.deepEqual(
          server.logs.filter(({ level }) => level === "error"),
          [],
        );
        assert.doesNotMatch(server.transcript, /denied/);
      });
    });
  }
}

if (process.env.TEST_ETC) inNamespaces(process.env.TEST_ETC);
else {
  const canUnshare = spawnSync("unshare", ["--mount", "--net", "true"]).status === 0;
  const prerequisites = { ...needsRoot, ...needs("unshare", "ip"), ...unlessHostHas(canUnshare, "needs namespaces") };
  test("host names are found as the C library finds them, and from today's files", prerequisites, () => {
    const etc = makeDirectory({ "nsswitch.conf": "hosts: files dns\n" });
    for (const name of ["passwd", "group", "ld.so.cache"]) cpSync(join("/etc", name), join(etc, name));
    const script = 'ip link set lo up && mount --bind "$TEST_ETC" /etc && exec "$@"';
    const command = ["sh", "-c", script, "sh", process.execPath, "--test-reporter=spec", import.meta.filename];
    const env = { ...process.env, TEST_ETC: etc, NODE_TEST_CONTEXT: undefined };
    const { status, stdout, stderr } = spawnSync("unshare", ["--mount", "--net", ...command], {
      env,
      encoding: "utf8",
    });
    assert.equal(status, 0, stdout + stderr);
    assert.match(stdout, /pass [1-9]/);
  });
}
