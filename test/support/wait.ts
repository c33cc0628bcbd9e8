import { setTimeout as sleep } from "node:timers/promises";

/** Resolves with the first truthy result of `condition`. `describe` says what never happened. */
export async function until(condition, describe, timeout = 40_000) {
  const deadline = Date.now() + timeout;
  for (;;) {
    const result = await condition();
    if (result) return result;
    if (Date.now() > deadline)
      throw new Error(`gave up waiting for ${typeof describe === "function" ? describe() : describe}`);
    await sleep(15);
  }
}
