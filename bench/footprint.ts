// Redoubt's memory and start-up time, on both CPUs.
import type { ChildProcess } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { connect, createSecureContext, type TLSSocket } from "node:tls";
import { childrenOf } from "../cli/audit/proc.ts";
import { pairWriter } from "./domains.ts";
import { expressBlock, redoubtBefore } from "./proxies.ts";
import { spread } from "./rounds.ts";
import { route } from "./servers.ts";
import { app, CLIENT_CPU, freePort, REDOUBT, SERVER_CPU, stop, type Testbed, untilListening } from "./testbed.ts";

const IDLE_CONNECTIONS = 10_000;
const AT_ONCE = 100;
/** V8 gives memory back some seconds after a process goes idle. */
const SETTLING_TIME = 15_000;
/** After a start, the parent is still looking for what to warn of in thousands of chains. */
const BEFORE_RELOAD = 3000;
const RELOAD_TIMEOUT = 120_000;

const secureContext = createSecureContext();

/** Leaves the connection open. */
async function greet(port: number): Promise<TLSSocket> {
  const socket = connect({
    host: "127.0.0.1",
    port,
    servername: "localhost",
    secureContext,
    rejectUnauthorized: false,
  });
  socket.write("GET /hello HTTP/1.1\r\nHost: localhost\r\n\r\n");
  const [response] = await once(socket, "data");
  if (!String(response).startsWith("HTTP/1.1 200")) throw new Error(`unexpected answer: ${response}`);
  return socket;
}

/** Writes a configuration with two workers, in which the last domain is localhost. */
function configure(testbed: Testbed, domains: number, port: number): void {
  const writePair = pairWriter(testbed);
  const names = Array.from({ length: domains }, (_, index) =>
    index === domains - 1 ? "localhost" : `site${index}.test`,
  );
  const blocks = names.map((name) => `domain ${name} {\nattach main\n${writePair(name)}\n${route("/hello")}\n}`);
  const global = `workers 2\nhttp_keepalive_time 10m\nload "${app("redoubt")}"\nserver main {\nbind 127.0.0.1 ${port}\n}`;
  testbed.write("footprint.conf", ["logfile footprint.log", global, ...blocks].join("\n"));
}

/** Resolves once a request has been answered. */
async function start(testbed: Testbed, port: number): Promise<{ server: ChildProcess; seconds: number }> {
  testbed.write("footprint.log", "");
  const began = performance.now();
  const server = testbed.launch([REDOUBT, "run", "-c", "footprint.conf"], `${SERVER_CPU},${CLIENT_CPU}`);
  await untilListening(port);
  (await greet(port)).destroy();
  return { server, seconds: (performance.now() - began) / 1000 };
}

/** The seconds from the signal until the new workers serve, with one domain's pair replaced. */
async function reload(testbed: Testbed, server: ChildProcess): Promise<number> {
  pairWriter(testbed)("localhost");
  const began = performance.now();
  server.kill("SIGHUP");
  while (performance.now() - began < RELOAD_TIMEOUT) {
    await sleep(5);
    const log = readFileSync(join(testbed.directory, "footprint.log"), "utf8");
    if (log.includes('"reloaded"')) return (performance.now() - began) / 1000;
  }
  throw new Error("the reload failed");
}

/** In KiB, over all of the server's processes. */
async function settledPss({ pid = 0 }: ChildProcess, field: "Pss" | "Pss_Anon" = "Pss"): Promise<number> {
  await sleep(SETTLING_TIME);
  const rollups = [pid, ...childrenOf(pid)].map((each) => readFileSync(`/proc/${each}/smaps_rollup`, "utf8"));
  return rollups.reduce((sum, rollup) => sum + Number(new RegExp(`^${field}:\\s*(\\d+)`, "m").exec(rollup)?.[1]), 0);
}

export async function measureFootprint(testbed: Testbed, rounds: number): Promise<string[][]> {
  const rows: string[][] = [];
  const port = await freePort();
  const inSeconds = (times: number[]): string => `${spread(times, (time) => time.toFixed(2))} s`;
  for (const domains of [1, 1000, 10_000]) {
    configure(testbed, domains, port);
    const [starts, reloads]: [number[], number[]] = [[], []];
    for (let round = 0; round < rounds; round++) {
      const { server, seconds } = await start(testbed, port);
      starts.push(seconds);
      await sleep(BEFORE_RELOAD);
      reloads.push(await reload(testbed, server));
      await stop(server);
    }
    const count = domains === 1 ? "1 domain" : `${domains.toLocaleString("en")} domains`;
    rows.push([`Start to first response, ${count}`, inSeconds(starts)]);
    rows.push([`Reload with one new certificate, ${count}`, inSeconds(reloads)]);
  }

  configure(testbed, 1, port);
  const { server } = await start(testbed, port);
  const idle = await settledPss(server);
  const sockets: TLSSocket[] = [];
  while (sockets.length < IDLE_CONNECTIONS)
    sockets.push(...(await Promise.all(Array.from({ length: AT_ONCE }, () => greet(port)))));
  const each = ((await settledPss(server)) - idle) / IDLE_CONNECTIONS;
  for (const socket of sockets) socket.destroy();
  await stop(server);
  return [
    ...rows,
    ["PSS when idle", `${Math.round(idle / 1024)} MiB`],
    ["Each idle TLS connection, at 10,000", `${each.toFixed(1)} KiB`],
  ];
}

/**
 * The same application on plain Node behind `proxy`, and as an app. The difference is all that being an app costs, in
 * whichever process. Only anonymous memory counts, since the runtime's own pages are shared.
 */
export async function measureIdleApp(testbed: Testbed): Promise<string[][]> {
  const [plain, proxied, hosted] = [await freePort(), await freePort(), await freePort()];
  const processes = [
    testbed.launch([process.execPath, app("express"), String(plain)]),
    redoubtBefore(testbed, { tls: proxied }, `http://127.0.0.1:${plain}`),
    redoubtBefore(testbed, { tls: hosted }, "app:express", expressBlock()),
  ];
  await Promise.all([plain, proxied, hosted].map(untilListening));
  for (const port of [proxied, hosted]) (await greet(port)).destroy();
  const [node = 0, proxy = 0, whole = 0] = await Promise.all(processes.map((each) => settledPss(each, "Pss_Anon")));
  return Object.entries({
    "On plain Node": node,
    "As an app": whole - proxy,
    "Added by Redoubt": whole - proxy - node,
  }).map(([name, size]) => [name, `${(size / 1024).toFixed(1)} MiB`]);
}
