import { execFile, execFileSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { promisify } from "node:util";

const CONNECTIONS = 64;
const TICKS_PER_SECOND = Number(execFileSync("getconf", ["CLK_TCK"], { encoding: "utf8" }));
const MILLISECONDS: Record<string, number> = { us: 0.001, ms: 1, s: 1000 };

export interface Sample {
  perCpuSecond: number;
  perSecond: number;
  /** In milliseconds. */
  p99: number;
}

function statOf(pid: string): { pid: number; parent: number; ticks: number }[] {
  try {
    // The fields behind the command's name, which may itself hold spaces.
    const fields = readFileSync(`/proc/${pid}/stat`, "utf8")
      .replace(/^.*\) /s, "")
      .split(" ")
      .map(Number);
    return [{ pid: Number(pid), parent: fields[1] ?? 0, ticks: (fields[11] ?? 0) + (fields[12] ?? 0) }];
  } catch {
    return [];
  }
}

/** User and system time of a process and its children. */
function cpuSecondsOf(server: number): number {
  const processes = readdirSync("/proc")
    .filter((name) => /^\d+$/.test(name))
    .flatMap(statOf);
  const family = processes.filter(({ pid, parent }) => pid === server || parent === server);
  return family.reduce((sum, { ticks }) => sum + ticks, 0) / TICKS_PER_SECOND;
}

/** One run of wrk. Throws if any request failed or got a status of 400 or more. */
export async function measure(server: number, url: string, cpu: number, seconds: number): Promise<Sample> {
  const before = cpuSecondsOf(server);
  const wrk = ["wrk", "--threads=1", `--connections=${CONNECTIONS}`, `--duration=${seconds}s`, "--latency", url];
  const { stdout } = await promisify(execFile)("taskset", ["-c", String(cpu), ...wrk]);
  const spent = cpuSecondsOf(server) - before;
  const requests = Number(/(\d+) requests in/.exec(stdout)?.[1]);
  if (!(requests > 0) || /Non-2xx|Socket errors/.test(stdout)) throw new Error(`${url} failed:\n${stdout}`);
  const [, latency, unit = ""] = /99%\s+([\d.]+)(\w+)/.exec(stdout) ?? [];
  return {
    perCpuSecond: requests / spent,
    perSecond: Number(/Requests\/sec:\s+([\d.]+)/.exec(stdout)?.[1]),
    p99: Number(latency) * (MILLISECONDS[unit] ?? Number.NaN),
  };
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return ((sorted[Math.floor(middle)] as number) + (sorted[Math.ceil(middle)] as number)) / 2;
}
