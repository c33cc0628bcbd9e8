// Measures Redoubt, as shipped and sandboxed, beside its peers on loopback. docs/internals/performance.md has the method.
//
//   npm run bench -- [--headline] [--only REGEX] [--against REGEX] [--rounds N] [--seconds N] [--chart FILE]
import { spawnSync } from "node:child_process";
import { existsSync, writeFileSync } from "node:fs";
import { availableParallelism, cpus } from "node:os";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { type Bar, chart } from "./chart.ts";
import { measureFootprint, measureIdleApp } from "./footprint.ts";
import type { Sample } from "./measure.ts";
import { measureOutbound, OUTBOUND_HEADING } from "./outbound.ts";
import { median, printHeading, printRow, ratiosOf, runRounds, spread } from "./rounds.ts";
import { HEADLINE, type Scenario, scenarios, type Target } from "./scenarios.ts";
import { measureSecret } from "./secrets.ts";
import { keyOf, LISTENERS, type Ports, type ServerName, servers } from "./servers.ts";
import { runInSlices } from "./slices.ts";
import { CLIENT_CPU, freePort, Testbed, untilListening } from "./testbed.ts";

const TOOLS = { wrk: "wrk", h2load: "nghttp2-client", openssl: "openssl", taskset: "util-linux" };
const PEER_PROGRAMS: Partial<Record<ServerName, string>> = { nginx: "nginx", h2o: "h2o", Caddy: "caddy" };
const NPM_PEERS: Partial<Record<ServerName, string>> = {
  Bun: "bun",
  Deno: "deno",
  "@hono/node-server": "@hono/node-server",
};
const PEER_PACKAGES = join(import.meta.dirname, "peers/node_modules");

const { values: options } = parseArgs({
  options: {
    headline: { type: "boolean", default: false },
    only: { type: "string", default: "" },
    against: { type: "string", default: "" },
    rounds: { type: "string", default: "5" },
    seconds: { type: "string", default: "2" },
    chart: { type: "string" },
  },
});

/** Rates and latencies mean nothing for a load that keeps being stopped. */
const COLUMNS = [
  "Work",
  "Server",
  "Per CPU-second",
  "Redoubt's ratio",
  ...(options.headline ? [] : ["Per second", "p99, ms"]),
];

function isWanted(work: string): boolean {
  return new RegExp(options.only, "i").test(work) && (!options.headline || work in HEADLINE);
}

interface Running {
  pids: number[];
  ports: Ports;
}

function isInstalled(program: string): boolean {
  return !spawnSync(program, ["--version"]).error;
}

/** The peers that are not installed, each with the command that installs it. */
function absentPeers(): [string, string][] {
  const programs = Object.entries(PEER_PROGRAMS).filter(([, program]) => !isInstalled(program));
  const packages = Object.entries(NPM_PEERS).filter(([, name]) => !existsSync(join(PEER_PACKAGES, name)));
  return [
    ...programs.map(([peer, program]): [string, string] => [peer, `apt-get install ${program}`]),
    ...packages.map(([peer]): [string, string] => [peer, "npm install --prefix bench/peers"]),
  ];
}

/** A peer that is not installed is left out, with a warning. */
function chooseScenarios(): Scenario[] {
  process.env.PATH = `${PEER_PACKAGES}/.bin:${process.env.PATH}:/usr/sbin`;
  const missing = Object.entries(TOOLS).flatMap(([program, name]) => (isInstalled(program) ? [] : name));
  if (missing.length > 0) throw new Error(`install what is missing: apt-get install ${missing.join(" ")}`);
  if (availableParallelism() < 2) throw new Error("the server and the load generator need a CPU each");
  const absent = absentPeers();
  for (const [name, command] of absent) console.error(`bench: leaving out ${name}; to measure it: ${command}`);
  const isSelected = (work: string, { server, label }: Target): boolean =>
    // In slices, one server cannot be two targets: each would be charged for both.
    (server.startsWith("Redoubt") && !(options.headline && label)) ||
    (new RegExp(options.against, "i").test(server) &&
      (!options.headline || HEADLINE[work] === server) &&
      !absent.some(([name]) => server.startsWith(name)));
  return scenarios
    .filter(({ name }) => isWanted(name))
    .map((scenario) => ({
      ...scenario,
      targets: scenario.targets.filter((target) => isSelected(scenario.name, target)),
    }));
}

/** The tests' own PostgreSQL, on the load generator's CPU. */
async function startDatabase(testbed: Testbed): Promise<string> {
  spawnSync("taskset", ["-pc", String(CLIENT_CPU), String(process.pid)]);
  const { startPostgres } = await import(new URL("../test/support/postgres.ts", import.meta.url).href);
  return (await startPostgres(testbed)).url;
}

async function startServers(testbed: Testbed, chosen: Scenario[]): Promise<Map<ServerName, Running>> {
  const database = chosen.some(({ path }) => path === "/query") ? await startDatabase(testbed) : "";
  const running = new Map<ServerName, Running>();
  for (const name of new Set(chosen.flatMap(({ targets }) => targets.map(({ server }) => server)))) {
    const ports = Object.fromEntries(
      await Promise.all(LISTENERS.map(async (listener) => [listener, await freePort()])),
    ) as Ports;
    running.set(name, {
      pids: [servers[name](testbed, ports, database)].flat().map(({ pid }) => pid as number),
      ports,
    });
    await untilListening(name === "ws" ? ports.plain : ports.tls);
    if (/proxy|nginx and/.test(name)) await untilListening(ports.plain);
  }
  return running;
}

async function measureScenario(scenario: Scenario, running: Map<ServerName, Running>): Promise<Sample[][]> {
  const { targets } = scenario;
  const load = ({ server, listener, path = scenario.path }: Target, factor: number): Promise<Sample> => {
    const { pids, ports } = running.get(server) as Running;
    const url = `${keyOf(listener) ? "https" : "http"}://127.0.0.1:${ports[listener]}${path}`;
    return scenario.load(pids, url, CLIENT_CPU, Number(options.seconds) * factor);
  };
  // JavaScript is still being compiled for some seconds.
  const run = (target: Target, isWarmUp: boolean): Promise<Sample> =>
    load(target, isWarmUp && !(target.server in PEER_PROGRAMS || target.server === "nginx as a proxy") ? 5 : 1);
  if (!options.headline) return runRounds(targets, Number(options.rounds), run);

  for (const target of targets) await run(target, true);
  const rounds: Sample[][] = [];
  while (rounds.length < Number(options.rounds)) {
    rounds.push(await runInSlices(targets.map((target) => () => load(target, targets.length))));
  }
  return targets.map((_target, index) => rounds.map((round) => round[index] as Sample));
}

/** Returns the ratios to the first peer. */
function report({ name, targets }: Scenario, results: Sample[][]): Bar[] {
  const whole = (value: number): string => Math.round(value).toLocaleString("en");
  const [own = []] = results;
  return results.flatMap((samples, index) => {
    const { server, label = server } = targets[index] as Target;
    const ratios = ratiosOf(own, samples);
    const cells = [
      index === 0 ? name : "",
      label,
      spread(
        samples.map(({ perCpuSecond }) => perCpuSecond),
        whole,
      ),
      index === 0 ? "" : spread(ratios, (ratio) => ratio.toFixed(2)),
      whole(median(samples.map(({ perSecond }) => perSecond))),
      median(samples.map(({ p99 }) => p99)).toFixed(1),
    ];
    printRow(cells.slice(0, COLUMNS.length));
    return index === 1 ? [{ label: `${name} / ${label}`, ratio: median(ratios) }] : [];
  });
}

try {
  const chosen = chooseScenarios();
  console.log(`${cpus()[0]?.model}; medians and ranges of ${options.rounds} rounds of ${options.seconds} s`);
  // First, because other Node processes would take a share of the runtime's pages off its PSS.
  if (isWanted("Memory and start")) {
    await using testbed = new Testbed();
    const rows = await measureFootprint(testbed, Number(options.rounds));
    printHeading(["With two workers", "Redoubt"]);
    rows.forEach(printRow);
  }
  if (isWanted("Memory of an idle app")) {
    await using testbed = new Testbed();
    printHeading(["Idle Express application", "Anonymous memory"]);
    (await measureIdleApp(testbed)).forEach(printRow);
  }
  if (isWanted("Outbound connections")) {
    await using testbed = new Testbed();
    printHeading(OUTBOUND_HEADING);
    (await measureOutbound(testbed, Number(options.rounds), Number(options.seconds))).forEach(printRow);
  }
  if (isWanted("A request with a secret")) {
    await using testbed = new Testbed();
    printHeading(["Median time, ms", "Without a secret", "With one", "Added"]);
    (await measureSecret(testbed, Number(options.rounds), Number(options.seconds))).forEach(printRow);
  }

  await using testbed = new Testbed();
  const running = await startServers(testbed, chosen);
  const bars: Bar[] = [];
  if (chosen.length > 0) printHeading(COLUMNS);
  for (const scenario of chosen) bars.push(...report(scenario, await measureScenario(scenario, running)));
  if (options.chart) writeFileSync(options.chart, chart(bars));
} catch (error) {
  console.error(`bench: ${(error as Error).message}`);
  process.exitCode = 1;
}
