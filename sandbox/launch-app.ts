// Starts an app. It may run on any Node, so the launcher applies every layer before it executes that.
import type { ChildProcess } from "node:child_process";
import { coversOf } from "./covers.ts";
import type { FileGrants } from "./file-grants.ts";
import { compileFilter, rulesOf } from "./filter.ts";
import {
  confinementOptions,
  keepOptions,
  type PreloadDescriptors,
  preloadVariables,
  spawnLauncher,
  timeZone,
} from "./launch.ts";
import type { Plan } from "./plan.ts";

export interface AppProgram {
  /** As ps shows it. */
  title: string;
  /** Node's arguments. */
  command: string[];
  environment: Record<string, string>;
  descriptors: PreloadDescriptors;
}

export function launchApp(program: AppProgram, plan: Plan, grants: FileGrants, channel: number): ChildProcess {
  const { policy, host, user, directory } = plan;
  const { title, command, environment, descriptors } = program;
  const options = [
    keepOptions(descriptors),
    confinementOptions(plan, grants),
    ...[...coversOf(plan)].map(([obstacle, paths]) => ["--cover", obstacle, paths.length, ...paths]),
    user ? ["--user", user.uid, user.gid] : [],
    ["--no-capabilities", "--directory", directory, "--title", title],
    host.hasSeccomp ? ["--filter", compileFilter(rulesOf(policy), 0, !host.isListenerTaken).toString("hex")] : [],
    host.isListenerTaken ? ["--no-listener"] : [],
  ];
  return spawnLauncher(
    [...options.flat().map(String), "--", policy.runtime as string, ...command],
    { TZ: timeZone(), ...environment, ...preloadVariables(environment, plan) },
    [channel, ...descriptors.values()],
  );
}
