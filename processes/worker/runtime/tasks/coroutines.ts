import { setTimeout as sleep } from "node:timers/promises";
import type { Coroutine, CoroutineOptions, Scheduler } from "../../../../api/background.ts";
import { log } from "../../../../base/log.ts";
import { quoted } from "../../../../settings/errors.ts";
import { logError } from "../../core/log-error.ts";
import { detach } from "./detach.ts";
import { traced } from "./trace.ts";

/** How long killed coroutines get to end. It is short because the stop hooks follow, with perhaps a second in all. */
const GRACE = 500;

function titleOf({ id, name }: Coroutine): string {
  return name ? `coroutine ${id} ${quoted(name)}` : `coroutine ${id}`;
}

/** Node's own functions wrap the reason in an AbortError. */
function isDueToKill(error: unknown, signal: AbortSignal): boolean {
  return signal.aborted && (error === signal.reason || (error as Error | undefined)?.name === "AbortError");
}

/** Runs what the application passes to `background`. */
export class CoroutineScheduler implements Scheduler {
  readonly running: Map<number, Coroutine> = new Map();
  #lastId = 0;
  #hasDrained = false;

  start(work: (self: Coroutine) => unknown, { name, trace }: CoroutineOptions): Coroutine {
    if (typeof work !== "function") throw new TypeError("background needs a function, not what calling one gives");
    const controller = new AbortController();
    const coroutine: Coroutine = {
      id: ++this.#lastId,
      name: name ?? work.name,
      signal: controller.signal,
      kill: (reason) => controller.abort(reason),
      done: detach(async () => {
        // The caller gets the coroutine before any of it runs.
        await undefined;
        try {
          await (trace ? traced(titleOf(coroutine), coroutine.signal, () => work(coroutine)) : work(coroutine));
        } catch (error) {
          if (!isDueToKill(error, coroutine.signal)) logError(`${titleOf(coroutine)} failed`, error);
        }
        this.running.delete(coroutine.id);
      }),
    };
    this.running.set(coroutine.id, coroutine);
    if (this.#hasDrained) coroutine.kill();
    return coroutine;
  }

  /** Call after the last connection, since a request may be waiting for a coroutine until then. */
  async endAll(): Promise<void> {
    // A stop that overtakes a reload calls this again.
    if (this.#hasDrained) return;
    this.#hasDrained = true;
    const all = [...this.running.values()];
    for (const coroutine of all) coroutine.kill();
    await Promise.race([Promise.all(all.map(({ done }) => done)), sleep(GRACE)]);
    for (const coroutine of this.running.values())
      log.warn(`${titleOf(coroutine)} still runs ${GRACE} ms after its kill`);
  }
}
