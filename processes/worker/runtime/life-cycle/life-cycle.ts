import type { Hooks, LifeCycle } from "../../../../api/life-cycle.ts";
import { messageOf } from "../../../../base/errors.ts";
import type { Channel } from "../../../../ipc/channel.ts";
import type { Answer } from "../../../../ipc/messages.ts";
import { currentRequest } from "../../core/current-request.ts";
import { logError } from "../../core/log-error.ts";
import type { Callable } from "../application/application.ts";
import { addHook, hooks, notify } from "./hooks.ts";
import { PersistentState } from "./persistent.ts";

interface Acceptor {
  /** Stops accepting connections until the returned function is called. */
  hold(): () => void;
}

/** Runs the application's start, reload, stop and teardown hooks in this worker. */
export class WorkerLifeCycle implements LifeCycle {
  readonly #parent: Channel;
  readonly #acceptor: Acceptor;
  readonly #state = new PersistentState();
  #reasonToEnd: "reload" | "stop" = "reload";
  #ended?: Promise<void>;
  /** The second arguments of `load`. */
  #onloads: Callable[] = [];
  /** Those that have been told "unload", and not "load" since. */
  #unloaded: Callable[] = [];

  constructor(parent: Channel, acceptor: Acceptor) {
    this.#parent = parent;
    this.#acceptor = acceptor;
  }

  inherit(state: string | undefined): void {
    if (state !== undefined) this.#state.unpack(state);
  }

  on<Event extends keyof Hooks>(event: Event, hook: Hooks[Event]): Disposable {
    return addHook(event, hook);
  }

  persistent<T extends object>(name: string, initial: T): T {
    return this.#state.get(name, initial);
  }

  makeBusy(): Disposable {
    const release = this.#acceptor.hold();
    currentRequest.get()?.onFinish(release);
    return { [Symbol.dispose]: release };
  }

  shutdown(status: number): void {
    this.#parent.tell("shutDown", { status });
  }

  async start(onloads: Callable[]): Promise<void> {
    this.#onloads = onloads;
    const steps: [string, () => unknown][] = [
      ...hooks.start.map((hook): [string, () => unknown] => ["a start hook", hook]),
      ...onloads.map((onload): [string, () => unknown] => [onload.name, () => onload.call("load")]),
    ];
    for (const [name, step] of steps) {
      try {
        await step();
      } catch (error) {
        logError(`${name} failed`, error);
        throw new Error(`${name} failed: ${messageOf(error)}`);
      }
    }
  }

  async prepareReload(): Promise<Answer<"prepareReload">> {
    try {
      for (const hook of hooks.unload) if ((await hook()) === false) return { veto: "an unload hook returned false" };
      for (const onload of this.#onloads) {
        if ((await onload.call("unload")) === false) return { veto: `${onload.name} returned false` };
        this.#unloaded.push(onload);
      }
      return { state: this.#state.pack() };
    } catch (error) {
      return { veto: messageOf(error) };
    }
  }

  /** Called when a reload is vetoed or fails. Tells the unloaded modules to load again. */
  async cancelReload(): Promise<void> {
    for (const onload of this.#unloaded.splice(0)) {
      await Promise.try(() => onload.call("load")).catch((error) => logError(`${onload.name} failed`, error));
    }
  }

  /** A stop that overtakes a reload calls this again, and changes only the reason. */
  endAfter(drained: Promise<void>, reason: "reload" | "stop"): Promise<void> {
    this.#reasonToEnd = reason;
    this.#ended ??= drained.then(async () => {
      await notify("stop", this.#reasonToEnd);
      const tearsDown = this.#reasonToEnd === "stop" && hooks.teardown.length > 0;
      if (tearsDown && (await this.#parent.ask("awaitTeardown", undefined))) await notify("teardown");
    });
    return this.#ended;
  }
}
