// Starts an app. It may run on any Node, so the launcher applies every layer before it executes that.
import type { ChildProcess } from "node:child_process";
import { built } from "../native/installation.ts";
import { coversOf } from "./covers.ts";
import type { FileGrants } from "./file-grants.ts";
import { compileFilter, rulesOf } from "./filter.ts";
import { confinementOptions, spawnLauncher, timeZone } from "./launch.ts";
import type { Plan } from "./plan.ts";

const VARIABLE_PREFIX = "APP_";
/** The first descriptor behind the channel. */
const FIRST_EXTRA = 4;

export interface AppProgram {
  /** As ps shows it. */
  title: string;
  /** Node's arguments. */
  command: string[];
  environment: Record<string, string>;
  /** Descriptors of this process, by the number that each has in the app. */
  descriptors: Map<number, number>;
}

export function launchApp(program: AppProgram, plan: Plan, grants: FileGrants, channel: number): ChildProcess {
  const { policy, host, user, directory } = plan;
  const options = [
    ...[...program.descriptors.keys()].map((number, index) => ["--keep", FIRST_EXTRA + index, number]),
    confinementOptions(plan, grants),
    ...[...coversOf(plan)].map(([obstacle, paths]) => ["--cover", obstacle, paths.length, ...paths]),
    user ? ["--user", user.uid, user.gid] : [],
    ["--no-capabilities", "--directory", directory, "--variables", VARIABLE_PREFIX, "--title", program.title],
    host.hasSeccomp ? ["--filter", compileFilter(rulesOf(policy), 0).toString("hex")] : [],
  ];
  const { LD_PRELOAD = [] } = program.environment;
  const variables = {
    TZ: timeZone(),
    ...program.environment,
    LD_PRELOAD: [built("native", "preload.so"), LD_PRELOAD].flat().join(":"),
  };
  return spawnLauncher(
    [...options.flat().map(String), "--", policy.runtime as string, ...program.command],
    Object.fromEntries(Object.entries(variables).map(([name, value]) => [VARIABLE_PREFIX + name, value])),
    [channel, ...program.descriptors.values()],
  );
}
