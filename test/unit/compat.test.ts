// What the *.compat.ts files rely on in the runtime, which no documentation promises.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { describe, test } from "node:test";
import { promisify } from "node:util";

/** In a process of its own, since these patches cannot be undone. Resolves with what it printed. */
async function runModule(source) {
  const options = { cwd: import.meta.dirname };
  return (await promisify(execFile)(process.execPath, ["--input-type=module", "-e", source], options)).stdout.trim();
}

describe("dns.compat.ts", () => {
  test("connections, and every way to call lookup, reach the replacement; new name servers reach imports", async () => {
    const printed = await runModule(`
      import { getServers, lookup } from "node:dns";
      import { lookup as promised } from "node:dns/promises";
      import { once } from "node:events";
      import { createServer } from "node:http";
      import { connect } from "node:net";
      import { promisify } from "node:util";
      import { replaceLookup, replaceNameServers } from "../../sandbox/dns.compat.ts";

      const asked = [];
      const found = { address: "127.0.0.1", family: 4 };
      replaceLookup(async (name, options) => (asked.push(options?.all ? "all" : "one"), options?.all ? [found] : found));
      const server = createServer((_req, res) => res.end()).listen(0, "127.0.0.1");
      await once(server, "listening");
      const { port } = server.address();
      asked.length = 0;
      await once(connect(port, "localhost"), "connect");
      await fetch("http://localhost:" + port);
      const called = await new Promise((resolve) => lookup("localhost", (...results) => resolve(results)));
      const results = [called, await promised("localhost"), await promisify(lookup)("localhost")];
      replaceNameServers(["127.0.0.9"]);
      console.log(JSON.stringify([asked, results, getServers()]));
      process.exit();`);
    const found = { address: "127.0.0.1", family: 4 };
    assert.deepEqual(JSON.parse(printed), [
      ["all", "all", "one", "one", "one"],
      [[null, "127.0.0.1", 4], found, found],
      ["127.0.0.9"],
    ]);
  });
});
