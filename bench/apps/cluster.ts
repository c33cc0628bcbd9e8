import { setTimeout as sleep } from "node:timers/promises";

const WAIT = 10;

export const hello = (): string => "Hello, World!";

let last: Promise<unknown> = Promise.resolve();

/** Stands for a query on a worker's one connection to a database: it takes its turn, and no CPU. */
export async function wait(): Promise<string> {
  last = last.then(() => sleep(WAIT));
  await last;
  return hello();
}
