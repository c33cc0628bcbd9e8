import type { Hooks } from "../../../../api/life-cycle.ts";
import { quoted, suggestion } from "../../../../settings/errors.ts";
import { logError } from "../../core/log-error.ts";

/** In the order of registration. A list is replaced, never changed, so one can be walked across awaits. */
export const hooks: { [Event in keyof Hooks]: readonly Hooks[Event][] } = {
  start: [],
  request: [],
  signal: [],
  unload: [],
  stop: [],
  teardown: [],
};

export function addHook<Event extends keyof Hooks>(event: Event, hook: Hooks[Event]): Disposable {
  // A misspelt "request" would otherwise leave every route unguarded.
  if (!Object.hasOwn(hooks, event))
    throw new TypeError(`there is no event ${quoted(event)}${suggestion(event, Object.keys(hooks))}`);
  if (typeof hook !== "function") throw new TypeError(`the hook for ${quoted(event)} is not a function`);
  const replace = (list: readonly unknown[]): void => void Object.assign(hooks, { [event]: list });
  // A function of its own, so that disposing of it leaves any other registration of the same hook.
  const registered = hook.bind(undefined);
  replace([...hooks[event], registered]);
  return { [Symbol.dispose]: () => replace(hooks[event].filter((other) => other !== registered)) };
}

/** For events that go ahead whatever their hooks do: a failure is logged, and the next hook runs. */
export async function notify<Event extends "signal" | "stop" | "teardown">(
  event: Event,
  ...args: Parameters<Hooks[Event]>
): Promise<void> {
  for (const hook of hooks[event]) {
    try {
      await Reflect.apply(hook, undefined, args);
    } catch (error) {
      logError(`a ${event} hook failed`, error);
    }
  }
}
