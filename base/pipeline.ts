/**
 * Starts work on each item while that on the next few before it is still under way, and yields the outcomes in order.
 * It keeps another process busy without queueing everything at once.
 */
export async function* pipelined<T, R>(
  items: Iterable<T>,
  depth: number,
  start: (item: T) => Promise<R>,
): AsyncGenerator<[T, PromiseSettledResult<R>]> {
  const underWay: Promise<[T, PromiseSettledResult<R>]>[] = [];
  try {
    for (const item of items) {
      underWay.push(Promise.allSettled([start(item)]).then(([outcome]) => [item, outcome]));
      if (underWay.length >= depth) yield* underWay.splice(0, 1);
    }
    yield* underWay;
  } finally {
    // A caller that stops early must not have work go on behind its back.
    await Promise.all(underWay);
  }
}
