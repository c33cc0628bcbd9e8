import { spawn, spawnSync } from "node:child_process";
import { freePorts } from "./pebble.ts";
import { findProgram } from "./prerequisites.ts";
import { makeDirectory } from "./server.ts";
import { until } from "./wait.ts";

/**
 * A balancer of TCP connections before these ports of `address`, as in the guide. Resolves with its own port.
 * `inside` is the start of a command that runs in the network of that address. With `repeats` it speaks HTTP, and sends a
 * request that got no answer to the next server.
 */
export async function startHaproxy(t, ports, { address = "127.0.0.1", port, inside = [], repeats = false } = {}) {
  port ??= (await freePorts(1))[0];
  const config = `defaults
    ${repeats ? "mode http\n    retry-on all-retryable-errors" : "mode tcp"}
    retries 3
    option redispatch 1
    timeout connect 5s
    timeout client 1m
    timeout server 1m

listen https
    bind ${address}:${port}
${ports.map((each) => `    server s${each} ${address}:${each} check`).join("\n")}
`;
  const commandOf = (...words) => ["setpriv", ["--pdeathsig", "KILL", ...inside, ...words]];
  const cwd = makeDirectory({ "haproxy.cfg": config });
  const child = spawn(...commandOf(findProgram("haproxy"), "-db", "-f", "haproxy.cfg"), { cwd, stdio: "ignore" });
  t.after(() => child.kill("SIGKILL"));
  const listing = commandOf(findProgram("ss"), "--no-header", "--listening", "--tcp", "src", `${address}:${port}`);
  await until(() => spawnSync(...listing).stdout.length > 0, "haproxy to listen");
  return port;
}
