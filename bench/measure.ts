// One run of a load generator against one server. Each throws if any request failed.
import { execFile, execFileSync } from "node:child_process";
import { mkdtempDisposableSync, readFileSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { childrenOf } from "../cli/audit/proc.ts";
import { type RequestShape, wrkScript } from "./requests.ts";
import { app } from "./testbed.ts";

const CONNECTIONS = 64;
const TICKS_PER_SECOND = Number(execFileSync("getconf", ["CLK_TCK"], { encoding: "utf8" }));
const MILLISECONDS: Record<string, number> = { us: 0.001, ms: 1, s: 1000 };

export interface Sample {
  perCpuSecond: number;
  perSecond: number;
  /** In milliseconds. */
  p99: number;
}

/** The processes that are measured. Their children count too. */
type Pids = number | readonly number[];

export type Load = (server: Pids, url: string, cpu: number, seconds: number) => Promise<Sample>;

/** User and system time. */
function cpuSecondsOf(server: Pids): number {
  const pids = [server].flat().flatMap((pid) => [pid, ...childrenOf(pid)]);
  const ticks = pids.flatMap((pid) =>
    // Behind the command's name, which may itself hold spaces.
    readFileSync(`/proc/${pid}/stat`, "utf8")
      .replace(/^.*\) /s, "")
      .split(" ")
      .slice(11, 13)
      .map(Number),
  );
  return ticks.reduce((sum, each) => sum + each, 0) / TICKS_PER_SECOND;
}

async function run(server: Pids, cpu: number, command: string[]): Promise<{ output: string; spent: number }> {
  const before = cpuSecondsOf(server);
  const { stdout } = await promisify(execFile)("taskset", ["-c", String(cpu), ...command], {
    maxBuffer: 2 ** 28,
    timeout: 120_000,
  });
  return { output: stdout, spent: cpuSecondsOf(server) - before };
}

function sampleOf(times: number[], spent: number, seconds: number): Sample {
  const p99 = Float64Array.from(times).sort()[Math.floor(times.length * 0.99)] ?? Number.NaN;
  return { perCpuSecond: times.length / spent, perSecond: times.length / seconds, p99 };
}

/** HTTP/1.1 with keep-alive, by wrk. */
export const measure: Load = (server, url, cpu, seconds) => runWrk(server, url, cpu, seconds, []);

export function measureWith(request: RequestShape): Load {
  return async (server, url, cpu, seconds) => {
    using scratch = mkdtempDisposableSync(join(tmpdir(), "redoubt-wrk-"));
    const script = join(scratch.path, "request.lua");
    writeFileSync(script, wrkScript(request));
    return await runWrk(server, url, cpu, seconds, [`--script=${script}`]);
  };
}

async function runWrk(server: Pids, url: string, cpu: number, seconds: number, extra: string[]): Promise<Sample> {
  const options = [
    ...extra,
    "--threads=1",
    `--connections=${CONNECTIONS}`,
    `--duration=${seconds}s`,
    "--timeout=10s",
    "--latency",
  ];
  const { output, spent } = await run(server, cpu, ["wrk", ...options, url]);
  const requests = Number(/(\d+) requests in/.exec(output)?.[1]);
  if (!(requests > 0) || /Non-2xx|Socket errors/.test(output)) throw new Error(`${url} failed:\n${output}`);
  const [, latency, unit = ""] = /99%\s+([\d.]+)(\w+)/.exec(output) ?? [];
  return {
    perCpuSecond: requests / spent,
    perSecond: Number(/Requests\/sec:\s+([\d.]+)/.exec(output)?.[1]),
    p99: Number(latency) * (MILLISECONDS[unit] ?? Number.NaN),
  };
}

export const measureHttp2: Load = async (server, url, cpu, seconds) => {
  using scratch = mkdtempDisposableSync(join(tmpdir(), "redoubt-h2load-"));
  const log = join(scratch.path, "requests");
  const { output, spent } = await run(server, cpu, [
    "h2load",
    "-c16",
    "-m10",
    `-D${seconds}`,
    `--log-file=${log}`,
    url,
  ]);
  // Each line is a request's start, its status, and its time in microseconds.
  const requests = readFileSync(log, "utf8")
    .trim()
    .split("\n")
    .map((line) => line.split("\t"));
  if (
    !/protocol: h2\n/.test(output) ||
    !/ 0 failed, 0 errored/.test(output) ||
    requests.some(([, status]) => status !== "200")
  ) {
    throw new Error(`${url} failed:\n${output}`);
  }
  return sampleOf(
    requests.map(([, , time]) => Number(time) / 1000),
    spent,
    seconds,
  );
};

export function measureByClient(kind: "handshakes" | "echoes"): Load {
  return async (server, url, cpu, seconds) => {
    const { output, spent } = await run(server, cpu, [
      process.execPath,
      app("client"),
      kind,
      new URL(url).port,
      `${seconds}`,
    ]);
    return sampleOf(output.split("\n").map(Number), spent, seconds);
  };
}
