import { setTimeout as sleep } from "node:timers/promises";

const WAIT = 10;

export const hello = (): string => "Hello, World!";

/** Simulates a worker's one connection to a database: queries run one at a time, and take no CPU. */
class FakeDatabase {
  #last: Promise<unknown> = Promise.resolve();

  query(): Promise<unknown> {
    this.#last = this.#last.then(() => sleep(WAIT));
    return this.#last;
  }
}

const database = new FakeDatabase();

export async function wait(): Promise<string> {
  await database.query();
  return hello();
}
