import { AsyncLocalStorage } from "node:async_hooks";
import { promiseHooks } from "node:v8";
import { log } from "../../../../base/log.ts";
import { built } from "../../../../native/installation.ts";
import { withoutMountPoint } from "../../core/log-error.ts";
import { onAbort } from "../application/abort.ts";
import { callSite } from "../application/call-site.compat.ts";

/** The title of the traced coroutine that the running code belongs to. */
const current = new AsyncLocalStorage<string>();

/** Logs when `work` starts, resumes and ends. The hooks slow every promise, so they are removed when it ends. */
export async function traced(title: string, signal: AbortSignal, work: () => unknown): Promise<void> {
  const places = new WeakMap<Promise<unknown>, string>();
  const stopHooks = promiseHooks.createHook({
    // An await makes a promise that has a parent, and that runs when the await is over.
    init(promise: Promise<unknown>, parent: Promise<unknown> | undefined): void {
      if (!parent || current.getStore() !== title) return;
      const site = callSite(1);
      if (site && isApplication(site.scriptName)) places.set(promise, `${site.scriptName}:${site.lineNumber}`);
    },
    before(promise: Promise<unknown>): void {
      const place = places.get(promise);
      if (place) log.info(`${title} resumes at ${withoutMountPoint(place)}`);
    },
  });
  using _listener = onAbort(signal, () => log.info(`${title} is killed`));
  log.info(`${title} starts`);
  try {
    await current.run(title, work);
  } finally {
    stopHooks();
    log.info(`${title} ends`);
  }
}

function isApplication(script: string): boolean {
  return !script.startsWith("node:") && !script.includes("/node_modules/") && !script.includes(built());
}
