// An app reads its files by their real paths, which may lead through a directory that its user may not enter, such as
// /root. The launcher then covers that directory, in a mount namespace, with one that shows only what is granted.
import { existsSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { isWithin, realPathOf } from "../base/paths.ts";
import { grantsOf } from "./file-grants.ts";
import type { Plan } from "./plan.ts";
import { ENTER, permits, type User } from "./users.ts";

/** The topmost directory above `path` that the user may not enter. */
export function obstacleAbove(path: string, user: User): string | undefined {
  const above = dirname(path);
  if (above === path) return undefined;
  return obstacleAbove(above, user) ?? (permits(user, statSync(above), ENTER) ? undefined : above);
}

/** The paths to show, by the directory to cover. Throws if the host allows no such thing. */
export function coversOf({ policy, user, host }: Plan): Map<string, string[]> {
  const covers = new Map<string, string[]>();
  if (!user) return covers;
  const granted = [...new Set(grantsOf(policy).map(({ path }) => realPathOf(path)))].filter((path) => existsSync(path));
  for (const path of granted) {
    if (granted.some((other) => other !== path && isWithin(path, other))) continue;
    const obstacle = obstacleAbove(path, user);
    if (obstacle === undefined) continue;
    if (!host.canMount) {
      throw new Error(
        `its user may not enter ${obstacle} on the way to ${path}; move that, or run: chmod o+x ${obstacle}`,
      );
    }
    covers.getOrInsert(obstacle, []).push(path);
  }
  return covers;
}
