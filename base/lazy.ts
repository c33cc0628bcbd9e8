/** Returns a function that calls `create` on first use and keeps the result. If `create` throws, it is tried again. */
export function lazy<T extends object>(create: () => T): () => T {
  let value: T | undefined;
  return () => {
    value ??= create();
    return value;
  };
}
