// Test hosts and a real name server, in a network namespace from which nothing leads out.
import assert from "node:assert/strict";
import { execFileSync, spawn, spawnSync } from "node:child_process";
import { Resolver } from "node:dns/promises";
import { join } from "node:path";
import { test } from "node:test";
import { findProgram, needs, needsRoot, unlessHostHas } from "./prerequisites.ts";
import { makeDirectory } from "./server.ts";
import { until } from "./wait.ts";

export const NAME_SERVER = "203.0.113.53";

/** Runs this test file again in namespaces of its own, and there calls `define`. */
export function inTestNetwork(title, programs, define) {
  if (process.env.TEST_NETWORK) return define();
  const canUnshare = spawnSync("unshare", ["--mount", "--net", "true"]).status === 0;
  const prerequisites = {
    ...needsRoot,
    ...needs("unshare", "ip", "named", ...programs),
    ...unlessHostHas(canUnshare, "needs namespaces"),
  };
  test(title, prerequisites, () => {
    const only = process.execArgv.filter((flag) => flag.startsWith("--test-name-pattern"));
    const command = [process.execPath, "--test-reporter=spec", ...only, process.argv[1]];
    const env = { ...process.env, TEST_NETWORK: "1", NODE_TEST_CONTEXT: undefined };
    const { status, stdout, stderr } = spawnSync("unshare", ["--mount", "--net", ...command], {
      env,
      encoding: "utf8",
      timeout: 280_000,
    });
    assert.equal(status, 0, stdout + stderr);
    assert.match(stdout, /pass [1-9]/);
  });
}

/** Gives this namespace the addresses, and a name server with `records`, which are lines of a zone file for ".". */
export async function startTestNetwork(t, { addresses, records, hosts = "", search = "search.test" }) {
  assert.ok(process.env.TEST_NETWORK, "this would change the host's own network");
  const directory = makeDirectory({
    hosts: `127.0.0.1 localhost\n${hosts}\n`,
    "resolv.conf": `nameserver ${NAME_SERVER}\nsearch ${search}\noptions timeout:2 attempts:1\n`,
    zone: `$TTL 60\n. SOA ns.test. root.test. 1 60 60 60 60\n. NS ns.test.\nns.test. A ${NAME_SERVER}\n${records}\n`,
    "named.conf": `options {
        listen-on { ${NAME_SERVER}; }; listen-on-v6 { none; };
        recursion no; dnssec-validation no; notify no; querylog yes; check-names primary ignore;
        pid-file none; session-keyfile none;
      };
      controls { };
      zone "." { type primary; file "zone"; };`,
  });
  const commands = ["link set lo up", ...[NAME_SERVER, ...addresses].map((each) => `address add ${each} dev lo nodad`)];
  execFileSync(findProgram("ip"), ["-batch", "-"], { input: commands.join("\n"), stdio: "pipe" });
  for (const name of ["hosts", "resolv.conf"]) execFileSync("mount", ["--bind", join(directory, name), `/etc/${name}`]);

  let log = "";
  const named = spawn(findProgram("named"), ["-g", "-n", "1", "-c", "named.conf"], { cwd: directory });
  named.stderr.on("data", (text) => {
    log += text;
  });
  t.after(() => named.kill("SIGKILL"));
  await until(
    () => / running$/m.test(log),
    () => `named to start:\n${log}`,
  );

  const client = new Resolver();
  client.setServers([NAME_SERVER]);
  let markers = 0;
  return {
    /** Every name that the server has been asked for since the last call. */
    async takeQueries() {
      const marker = `marker-${++markers}.test`;
      await client.resolve4(`${marker}.`).catch(() => {});
      await until(() => log.includes(`query: ${marker} `), "the name server's log");
      const names = [...log.matchAll(/ query: (\S+) /g)].map(([, name]) => name);
      log = "";
      return [...new Set(names.filter((name) => !name.startsWith("marker-")))].sort();
    },
  };
}
