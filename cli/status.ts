import { setTimeout as sleep } from "node:timers/promises";
import { printable } from "../base/printable.ts";
import { mebibytes } from "../base/sizes.ts";
import { shortVersion } from "../ipc/cluster/manifest.ts";
import type { CertificateStatus, ProcessStatus, Status } from "../ipc/control.ts";
import { findServer, nameOf, SERVER_HELP, serverFlags } from "./control-client.ts";
import { parseFlags, refuseMore } from "./options.ts";
import { printJson } from "./report.ts";
import { table } from "./table.ts";

/** Rates come from two readings this far apart. */
const INTERVAL = 500;
const SPANS: [name: string, seconds: number][] = [
  ["d", 86_400],
  ["h", 3600],
  ["min", 60],
];

type Rated<T> = T & { requestsPerSecond?: number };
type Report = Rated<Omit<Status, "secrets" | "processes">> & { processes: Rated<ProcessStatus>[] };

export const help: string = `Usage: redoubt status [OPTION...]

Shows a running server's processes, connections, request rates and certificates.

${SERVER_HELP}
      --json           print JSON in place of tables`;

export default async function status(args: string[]): Promise<number> {
  const { flags, rest } = parseFlags(args, { ...serverFlags, json: { type: "boolean" } });
  refuseMore(rest);
  const server = await findServer(flags);
  const before = await server.ask("status");
  await sleep(INTERVAL);
  const report = withRates(before, await server.ask("status"));
  if (flags.json) printJson(report);
  else console.log(asTables(report));
  return 0;
}

function withRates(before: Status, { secrets: _secrets, ...now }: Status): Report {
  const seconds = (now.processes[0]?.uptime ?? 0) - (before.processes[0]?.uptime ?? 0);
  const rate = (count: number | undefined, earlier: number = 0): number | undefined =>
    count && Math.round((count - earlier) / seconds);
  const processes = now.processes.map((each) => ({
    ...each,
    requestsPerSecond: rate(each.requests, before.processes.find(({ pid }) => pid === each.pid)?.requests),
  }));
  return { ...now, requestsPerSecond: rate(now.requests, before.requests), processes };
}

function span(seconds: number): string {
  const [name, size] = SPANS.find(([, length]) => seconds >= 2 * length) ?? ["s", 1];
  return `${Math.floor(seconds / size)} ${name}`;
}

function expiryOf({ expires }: CertificateStatus): string {
  if (!expires) return "no certificate yet";
  const left = (Date.parse(expires) - Date.now()) / 1000;
  return `${expires.slice(0, 10)}, ${left > 0 ? `in ${span(left)}` : "EXPIRED"}`;
}

function asTables({
  listeners,
  requests,
  requestsPerSecond,
  processes,
  certificates,
  apps = [],
  minions = [],
  ...server
}: Report): string {
  const title = server.isMinion ? nameOf(server) : `${server.file} on ${listeners.join(", ")}`;
  const section = (heading: string[], rows: (string | number | undefined)[][]): string[] =>
    rows.length > 0 ? [table([heading, ...rows.map((row) => row.map((cell) => printable(String(cell ?? ""))))])] : [];
  return [
    `${printable(title)}\n${requests} requests, ${requestsPerSecond} a second`,
    ...section(
      ["PROCESS", "PID", "UP", "GENERATION", "STATE", "MEMORY", "DESCRIPTORS", "CONNECTIONS", "REQUESTS", "A SECOND"],
      processes.map((each) => [
        each.name,
        each.pid,
        span(each.uptime),
        each.generation,
        each.state,
        each.memory && mebibytes(each.memory),
        each.descriptors && [each.descriptors, each.descriptorLimit ?? []].flat().join("/"),
        each.connections,
        each.requests,
        each.requestsPerSecond,
      ]),
    ),
    ...section(
      ["APP", "SERVING", "DEATHS"],
      apps.map((each) => [each.name, `${each.serving} of ${each.instances}`, each.deaths]),
    ),
    ...section(
      ["DOMAIN", "CERTIFICATE", "EXPIRES", "RENEWAL"],
      certificates.map((each) => [each.domain, each.source, expiryOf(each), each.renewal]),
    ),
    ...section(
      ["MINION", "ADDRESS", "WORKERS", "FIRST ID", "VERSION", "REDOUBT"],
      minions.map((each) => [
        each.name,
        each.address,
        each.workers,
        each.firstId,
        shortVersion(each.version ?? ""),
        each.software,
      ]),
    ),
  ].join("\n\n");
}
