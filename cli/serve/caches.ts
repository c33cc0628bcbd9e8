// Finds the caches that tools keep inside a project, which an app gets as data without being asked.
import { existsSync, globSync, lstatSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { causeOf } from "../../base/errors.ts";
import { isWithin, realPathOf } from "../../base/paths.ts";
import { giveAway } from "../../processes/parent/index.ts";
import { report } from "../report.ts";
import type { Entry } from "./start-script.ts";

/** Only in hidden directories: a plain cache/ may be source code, and Yarn's holds the packages. */
const CACHES = [".cache", "node_modules/.cache", ".*/cache"];
const HOLDS_CODE = /(^|\/)\.(git|hg|yarn)\//;
/** A hidden directory with this is a build's output, whose cache may be made only when it runs. */
const BUILDS = ".*/package.json";

/** In the project's directory and beside its script, relative to the first. */
export function cachesOf({ directory, script, isPackageCommand }: Entry): string[] {
  const places = new Set([".", isPackageCommand ? "." : dirname(script)]);
  const found = [...places].flatMap((place) => {
    const cwd = join(directory, place);
    const ofBuilds = globSync(BUILDS, { cwd }).map((manifest) => join(dirname(manifest), "cache"));
    return [...globSync(CACHES, { cwd }), ...ofBuilds].map((cache) => join(place, cache));
  });
  // A link that came with the project must not make something else writable.
  const isPlain = (path: string): boolean =>
    isWithin(path, directory) &&
    realPathOf(path) === path &&
    lstatSync(path, { throwIfNoEntry: false })?.isDirectory() !== false;
  return [...new Set(found)].filter((cache) => !HOLDS_CODE.test(cache) && isPlain(join(directory, cache))).sort();
}

/** Under root a cache becomes the app's. Nobody asked for that, and it would fail the next build by the project's owner. */
export function giveCachesBack(caches: Iterable<string>): void {
  if (process.getuid?.() !== 0) return;
  for (const cache of [...caches].filter((path) => existsSync(path))) {
    try {
      const owner = statSync(dirname(cache));
      if (owner.uid !== 0) giveAway(cache, owner);
    } catch (error) {
      report(`cannot give ${cache} back to the project's owner: ${causeOf(error)}`);
    }
  }
}
