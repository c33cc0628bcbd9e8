// Measures a front beside nginx's proxy_pass, and what further minions add. docs/internals/performance.md has the method.
//
//   bin/runtime bench/cluster.ts [--rounds N] [--seconds N]
import { execFile } from "node:child_process";
import { cpSync, mkdirSync } from "node:fs";
import { cpus } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs, promisify } from "node:util";
import type { Status } from "../ipc/control.ts";
import { measure, type Sample } from "./measure.ts";
import { median, printHeading, printRow, ratiosOf, runRounds, spread } from "./rounds.ts";
import { route } from "./servers.ts";
import { app, CLIENT_CPU, freePort, REDOUBT, Testbed, untilListening } from "./testbed.ts";

const MINION_COUNTS = [1, 2, 3, 4];
const JOIN_ATTEMPTS = 30;

const { values: options } = parseArgs({
  options: { rounds: { type: "string", default: "5" }, seconds: { type: "string", default: "2" } },
});
const [rounds, seconds] = [Number(options.rounds), Number(options.seconds)];

interface Target {
  label: string;
  pid: number;
  port: number;
}

/** One worker, with a listener for each port, of which the first has TLS. */
function configure(testbed: Testbed, name: string, ports: number[]): string[] {
  const blocks = ports.map((port, index) => {
    const keys = index === 0 ? "certfile keys/p256.crt\ncertkey keys/p256.key" : "";
    const server = `server s${index} {\nbind 127.0.0.1 ${port}\ntls ${keys ? "yes" : "no"}\n}`;
    return `${server}\ndomain * {\nattach s${index}\n${keys}\n${route("/hello")}\n${route("/wait", "wait")}\n}`;
  });
  testbed.write(`${name}.conf`, `workers 1\nload app/app.ts\n${blocks.join("\n")}`);
  return [REDOUBT, "run", "-q", "-c", `${name}.conf`];
}

/** `grow` resolves once the front has that many minions. */
async function startCluster(testbed: Testbed): Promise<Target & { grow(count: number): Promise<void> }> {
  const port = await freePort();
  const address = `127.0.0.1:${await freePort()}`;
  const token = ["--token-file", join(testbed.directory, "token")];
  const pid = testbed.launch([...configure(testbed, "front", [port]), "-b", address, ...token]).pid as number;
  await untilListening(port);
  let started = 0;
  const grow = async (count: number): Promise<void> => {
    while (started < count) {
      const directory = join(testbed.directory, `minion-${++started}`);
      mkdirSync(directory);
      testbed.launch(["env", "-C", directory, REDOUBT, "-q", "-m", address, "--workers=1", ...token], `${CLIENT_CPU}`);
    }
    for (let attempt = 0; attempt < JOIN_ATTEMPTS; attempt++) {
      await sleep(1000);
      const { stdout } = await promisify(execFile)(REDOUBT, ["status", "--json", "--pid", String(pid)]);
      if ((JSON.parse(stdout) as Status).minions?.filter(({ version }) => version).length === count) return;
    }
    throw new Error(`${count} minions did not join`);
  };
  return { label: "Redoubt's front", pid, port, grow };
}

/** In front of a single Redoubt with the same handler, where the minion would be. */
async function startNginx(testbed: Testbed): Promise<Target[]> {
  const upstreams = { https: await freePort(), http: await freePort() };
  testbed.launch(configure(testbed, "upstream", Object.values(upstreams)), `${CLIENT_CPU}`);
  const ports = { http: await freePort(), https: await freePort() };
  const servers = (["http", "https"] as const).map(
    (scheme) => `
      upstream by_${scheme} { server 127.0.0.1:${upstreams[scheme]}; keepalive 128; keepalive_requests 1000000000; }
      server { listen 127.0.0.1:${ports[scheme]} ssl; location / { proxy_pass ${scheme}://by_${scheme}; } }`,
  );
  testbed.write(
    "nginx.conf",
    `daemon off; worker_processes 1; pid nginx.pid; events {}
    http {
      access_log off; keepalive_requests 1000000000;
      ssl_protocols TLSv1.3; ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256;
      ssl_certificate keys/p256.crt; ssl_certificate_key keys/p256.key;
      proxy_http_version 1.1; proxy_ssl_protocols TLSv1.3;
      proxy_set_header Connection ""; proxy_set_header Host $host; proxy_set_header X-Forwarded-For $remote_addr;
      ${["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${kind};`).join(" ")}
      ${servers.join("\n")}
    }`,
  );
  const pid = testbed.launch(["nginx", "-e", "stderr", "-p", testbed.directory, "-c", "nginx.conf"]).pid as number;
  await untilListening(upstreams.http);
  await untilListening(ports.http).catch(() => Promise.reject(new Error("nginx did not start; apt-get install nginx")));
  return [
    { label: "nginx, plain to its upstream", pid, port: ports.http },
    { label: "nginx, TLS to its upstream", pid, port: ports.https },
  ];
}

function measurePath(targets: Target[], path: string): Promise<Sample[][]> {
  return runRounds(targets, rounds, async ({ pid, port }, isWarmUp) => {
    // The requests that the last round left waiting would count against this one.
    await sleep(1000);
    return measure(pid, `https://127.0.0.1:${port}${path}`, CLIENT_CPU, seconds * (isWarmUp ? 3 : 1));
  });
}

try {
  process.env.PATH += ":/usr/sbin";
  await using testbed = new Testbed();
  // A copy, or the bundle would hold this whole repository.
  cpSync(app("cluster"), join(testbed.directory, "app/app.ts"));
  testbed.write("app/package.json", `{ "type": "module" }`);
  const front = await startCluster(testbed);
  const targets = [front, ...(await startNginx(testbed))];
  await front.grow(1);
  console.log(`${cpus()[0]?.model}; medians and ranges of ${rounds} rounds of ${seconds} s`);

  printHeading(["Forwarder", "CPU for a request, µs", "The front's rate to its"]);
  const results = await measurePath(targets, "/hello");
  results.forEach((samples, index) => {
    const costs = samples.map(({ perCpuSecond }) => 1e6 / perCpuSecond);
    const ratio = index === 0 ? "" : spread(ratiosOf(results[0] ?? [], samples), (value) => value.toFixed(2));
    printRow([targets[index]?.label ?? "", spread(costs, (cost) => cost.toFixed(1)), ratio]);
  });

  printHeading(["Minions", "Requests a second", "To one minion's"]);
  let alone: number | undefined;
  for (const count of MINION_COUNTS) {
    await front.grow(count);
    const rates = (await measurePath([front], "/wait")).flat().map(({ perSecond }) => perSecond);
    alone ??= median(rates);
    printRow([count, spread(rates, (rate) => rate.toFixed(0)), (median(rates) / alone).toFixed(2)]);
  }
} catch (error) {
  console.error(`bench: ${(error as Error).message}`);
  process.exitCode = 1;
}
