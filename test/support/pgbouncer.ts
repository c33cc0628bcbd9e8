// Runs PgBouncer in front of a test's PostgreSQL.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { freePort, owner, PASSWORD } from "./postgres.ts";
import { findProgram } from "./prerequisites.ts";
import { makeDirectory } from "./server.ts";
import { until } from "./wait.ts";

/** `databases` has PgBouncer's settings for each name that it offers. Resolves with a conninfo that lacks the name. */
export async function startPgBouncer(t, postgres, databases) {
  const port = await freePort();
  const lines = Object.entries(databases).map(([name, own]) => `${name} = host=127.0.0.1 port=${postgres.port} ${own}`);
  const settings = [
    ...["listen_addr = 127.0.0.1", `listen_port = ${port}`, "unix_socket_dir =", "pool_mode = transaction"],
    // Successive transactions then meet different connections to the server.
    ...["server_round_robin = 1", "auth_type = scram-sha-256", "auth_file = users", "stats_users = app"],
  ];
  const cwd = makeDirectory({
    users: `"app" "${PASSWORD}"\n`,
    "pgbouncer.ini": ["[databases]", ...lines, "[pgbouncer]", ...settings, ""].join("\n"),
  });
  const child = spawn(findProgram("pgbouncer"), ["pgbouncer.ini"], {
    ...owner,
    cwd,
    stdio: ["ignore", "ignore", "pipe"],
  });
  const exited = once(child, "exit");
  let log = "";
  child.stderr.on("data", (text) => {
    log += text;
  });
  t.after(() => child.kill("SIGKILL") && exited);
  await until(
    () => log.includes("process up"),
    () => `PgBouncer to start:\n${log}`,
  );
  return `${postgres.conninfo} port=${port}`;
}
