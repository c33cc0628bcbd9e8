// Not part of the API. Relies on AsyncLocalStorage's enterWith, which is experimental.
import type { AsyncLocalStorage } from "node:async_hooks";

/** Sets the store for the rest of the running async function. After an await, its caller is not affected. */
export function enterContext<T>(storage: AsyncLocalStorage<T>, store: T): void {
  storage.enterWith(store);
}
