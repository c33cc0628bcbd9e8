import { AsyncLocalStorage } from "node:async_hooks";

/** Calls a function as at the worker's start: outside any request, lock or other context of its caller. */
export const detach: <T>(work: () => T) => T = AsyncLocalStorage.snapshot();
