// Runs a measurement in alternating rounds, and prints the results.
import type { Sample } from "./measure.ts";

/** Each target's samples. The order reverses every round, and a first round only warms up. */
export async function runRounds<Target, Result = Sample>(
  targets: readonly Target[],
  rounds: number,
  run: (target: Target, isWarmUp: boolean) => Promise<Result>,
): Promise<Result[][]> {
  const samples = new Map(targets.map((target) => [target, [] as Result[]]));
  for (let round = 0; round <= rounds; round++) {
    for (const target of round % 2 === 0 ? targets : targets.toReversed()) {
      const sample = await run(target, round === 0);
      if (round > 0) samples.get(target)?.push(sample);
    }
  }
  return [...samples.values()];
}

/** Compares samples of the same round, because the machine's speed drifts. */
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
