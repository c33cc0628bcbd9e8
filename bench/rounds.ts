// Taking turns, and reporting on them.
import type { Sample } from "./measure.ts";

/** Each entrant's samples. The order reverses every round, and a first round only warms up. */
export async function compete<Entrant>(
  entrants: readonly Entrant[],
  rounds: number,
  run: (entrant: Entrant, isWarmUp: boolean) => Promise<Sample>,
): Promise<Sample[][]> {
  const samples = new Map(entrants.map((entrant) => [entrant, [] as Sample[]]));
  for (let round = 0; round <= rounds; round++) {
    for (const entrant of round % 2 === 0 ? entrants : entrants.toReversed()) {
      const sample = await run(entrant, round === 0);
      if (round > 0) samples.get(entrant)?.push(sample);
    }
  }
  return [...samples.values()];
}

/** Round by round, because the machine's speed drifts. */
export function ratiosOf(own: readonly Sample[], peer: readonly Sample[]): number[] {
  return peer.map(({ perCpuSecond }, round) => (own[round] as Sample).perCpuSecond / perCpuSecond);
}

export function printRow(cells: readonly (string | number)[]): void {
  console.log(`| ${cells.join(" | ")} |`);
}

export function printHeading(cells: readonly string[]): void {
  console.log(`\n| ${cells.join(" | ")} |\n${"|---".repeat(cells.length)}|`);
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return ((sorted[Math.floor(middle)] as number) + (sorted[Math.ceil(middle)] as number)) / 2;
}

/** The median, and the range. */
export function spread(values: readonly number[], format: (value: number) => string): string {
  return `${format(median(values))} (${format(Math.min(...values))}–${format(Math.max(...values))})`;
}
