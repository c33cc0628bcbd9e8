// Many programs read .env for themselves, and its mode rightly keeps other users out. An app has those variables
// already, so the parent opens the file for it.
import { type BigIntStats, closeSync, fstatSync, statSync } from "node:fs";
import { isWithin, realPathOf } from "../../../base/paths.ts";
import type { Plan } from "../../../sandbox/plan.ts";
import type { App } from "../../../settings/model.ts";
import { writablePathsOf } from "../../../settings/queries.ts";
import { openToRead } from "../operator-files.ts";

/** Differs for another file, and after any change to this one. */
function versionOf({ dev, ino, ctimeNs }: BigIntStats): string {
  return `${dev}:${ino}:${ctimeNs}`;
}

/** By real path. One that lies where the app may write is left out, since it could be made a link to anything. */
export function environmentFileVersions(app: App): Map<string, string> {
  const writable = writablePathsOf(app).flatMap((top) => [top, realPathOf(top)]);
  const versions = new Map<string, string>();
  for (const { path } of app.environmentFiles) {
    const real = realPathOf(path);
    if (writable.some((top) => isWithin(path, top) || isWithin(real, top))) continue;
    try {
      versions.set(real, versionOf(statSync(real, { bigint: true })));
    } catch {
      // Reading its variables reports that.
    }
  }
  return versions;
}

/** A descriptor to read from, if the file at this real path is the very one that the app's variables came from. */
export function openEnvironmentFile({ application }: Plan, path: string): number | undefined {
  const version = application?.environmentFiles?.get(path);
  if (version === undefined) return undefined;
  const fd = openToRead({ path, at: path });
  if (versionOf(fstatSync(fd, { bigint: true })) === version) return fd;
  closeSync(fd);
  return undefined;
}
