import { spawn } from "node:child_process";
import { once } from "node:events";
import net from "node:net";
import { freePorts } from "./pebble.ts";
import { findProgram } from "./prerequisites.ts";
import { makeDirectory } from "./server.ts";
import { until } from "./wait.ts";

/** A balancer of TCP connections before these ports of 127.0.0.1, as in the guide. Resolves with its own port. */
export async function startHaproxy(t, ports) {
  const [port] = await freePorts(1);
  const config = `defaults
    mode tcp
    retries 3
    option redispatch 1
    timeout connect 5s
    timeout client 1m
    timeout server 1m

listen https
    bind 127.0.0.1:${port}
${ports.map((each) => `    server s${each} 127.0.0.1:${each} check`).join("\n")}
`;
  const child = spawn("setpriv", ["--pdeathsig", "KILL", findProgram("haproxy"), "-db", "-f", "haproxy.cfg"], {
    cwd: makeDirectory({ "haproxy.cfg": config }),
    stdio: "ignore",
  });
  t.after(() => child.kill("SIGKILL"));
  const accepts = () => {
    const socket = net.connect(port, "127.0.0.1");
    return once(socket, "connect").then(
      () => socket.destroy(),
      () => false,
    );
  };
  await until(accepts, "haproxy to listen");
  return port;
}
