import { until } from "./wait.ts";

const READINGS = 10;

/** Resolves with a positive quantity once it has stopped changing, as one does under back-pressure. */
export async function plateau(measure) {
  const values = [];
  await until(
    async () => values.unshift(await measure()) > READINGS && values[0] > 0 && values[0] === values[READINGS],
    () => `a plateau, after ${values.slice(0, READINGS)}`,
  );
  return values[0];
}
