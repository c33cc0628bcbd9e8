import type { Stats } from "node:fs";

/** Some file systems keep times in whole seconds, so a second write in the same one would go unseen. */
const CLOCK_STEP = 2000;

/** Changes when the file is written to or replaced, and when a link on the way comes to lead to another. */
export function stampOf({ dev, ino, size, mtimeMs, ctimeMs }: Stats): string {
  return `${dev} ${ino} ${size} ${mtimeMs} ${ctimeMs}`;
}

/** Stands for the files' content. Undefined if one is missing, or so fresh that it could change under the same stamp. */
export function contentStampOf(files: readonly (Stats | undefined)[]): string | undefined {
  const isAtRest = (stats: Stats | undefined): stats is Stats =>
    stats !== undefined && Math.abs(Date.now() - stats.ctimeMs) > CLOCK_STEP;
  return files.every(isAtRest) ? files.map(stampOf).join() : undefined;
}
