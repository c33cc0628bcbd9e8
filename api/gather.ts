import { checkedLimit } from "./queue.ts";

export interface GatherOptions {
  /** How many calls may be under way at once. By default all. */
  concurrency?: number;
  /** Once it aborts, no more calls start. `gather` waits for those under way, and rejects with its reason. */
  signal?: AbortSignal;
}

/**
 * Promise.allSettled with a limit: calls `work` for each item, and gives the outcomes in the order of the items.
 *
 * @example
 * const outcomes = await gather(users, (user) => notify(user), { concurrency: 8 });
 */
export async function gather<Item, Result>(
  items: Iterable<Item>,
  work: (item: Item, index: number) => Result | PromiseLike<Result>,
  { concurrency = Number.POSITIVE_INFINITY, signal }: GatherOptions = {},
): Promise<PromiseSettledResult<Result>[]> {
  checkedLimit("gather's concurrency", concurrency);
  if (typeof work !== "function") throw new TypeError("gather needs a function to call for each item");
  const all = [...items];
  const remaining = all.entries();
  const outcomes: PromiseSettledResult<Result>[] = [];
  const runLane = async (): Promise<void> => {
    for (const [index, item] of remaining) {
      if (signal?.aborted) return;
      try {
        outcomes[index] = { status: "fulfilled", value: await work(item, index) };
      } catch (reason) {
        outcomes[index] = { status: "rejected", reason };
      }
    }
  };
  await Promise.all(Array.from({ length: Math.min(concurrency, all.length) }, runLane));
  signal?.throwIfAborted();
  return outcomes;
}
