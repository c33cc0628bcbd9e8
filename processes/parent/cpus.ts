import { readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { dirname, join } from "node:path";

const CGROUPS = "/sys/fs/cgroup";

function wordsOf(file: string): string[] {
  try {
    return readFileSync(file, "utf8").split(/\s+/);
  } catch {
    return [];
  }
}

/** The CPUs' worth of time that a control group allows, in either version's layout. */
function quotaOf(group: string): number {
  const version1 = ["cpu.cfs_quota_us", "cpu.cfs_period_us"].map(
    (file) => wordsOf(join(CGROUPS, "cpu", group, file))[0],
  );
  const [quota, period] = version1[0] ? version1 : wordsOf(join(CGROUPS, group, "cpu.max"));
  const own = Number(quota) > 0 ? Number(quota) / Number(period) : Number.POSITIVE_INFINITY;
  return group === "/" ? own : Math.min(own, quotaOf(dirname(group)));
}

/** The CPUs that this process may run on, or fewer under a quota. */
export function usableCpus(): number {
  const groups = wordsOf("/proc/self/cgroup").map((line) => line.split(":"));
  const group =
    groups.find(([, controllers]) => controllers?.split(",").includes("cpu")) ?? groups.find(([id]) => id === "0");
  return Math.max(1, Math.min(availableParallelism(), Math.ceil(quotaOf(join("/", group?.[2] ?? "")))));
}
