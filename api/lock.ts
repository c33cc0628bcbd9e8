import { AsyncLocalStorage } from "node:async_hooks";
import { enterContext } from "./async-context.compat.ts";
import { WaitQueue } from "./wait-queue.ts";

/** A lock that is held. Disposing of it releases the lock. */
export interface LockGuard extends Disposable {
  /** Does nothing the second time. */
  release(): void;
}

/** One function for each `using` guard that encloses the running code. It returns the lock while that is held. */
const enclosing = new AsyncLocalStorage<readonly (() => Lock | undefined)[]>();

/**
 * Lets one caller at a time through, in order of arrival. It belongs to one worker.
 *
 * @example
 * using _held = await lock.acquire({ signal: req.signal });
 */
export class Lock {
  readonly #waiters = new WaitQueue<LockGuard>();
  #isLocked = false;

  get locked(): boolean {
    return this.#isLocked;
  }

  /** Rejects if the caller is inside a `using` of this lock already, where it would wait for ever. */
  async acquire({ signal }: { signal?: AbortSignal } = {}): Promise<LockGuard> {
    signal?.throwIfAborted();
    if (!this.#isLocked) return this.#lock();
    if (enclosing.getStore()?.some((held) => held() === this)) {
      throw new Error("this code holds the lock already, and would wait for itself");
    }
    return this.#waiters.join(undefined, signal);
  }

  /** Resolves at once, with undefined if the lock is held. */
  async tryAcquire(): Promise<LockGuard | undefined> {
    return this.#isLocked ? undefined : this.#lock();
  }

  #lock(): LockGuard {
    this.#isLocked = true;
    let held: Lock | undefined = this;
    const release = (): void => {
      if (!held) return;
      held = undefined;
      this.#isLocked = false;
      this.#waiters.next()?.resolve(this.#lock());
    };
    return {
      release,
      // `using` reads this getter just after the holder's await. Marking the async context at that point marks only the
      // holder, and not its caller or its siblings in a Promise.all.
      get [Symbol.dispose](): () => void {
        enterContext(enclosing, [...(enclosing.getStore() ?? []).filter((other) => other()), () => held]);
        return release;
      },
    };
  }
}
