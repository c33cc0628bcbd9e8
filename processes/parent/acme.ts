import { isDeepStrictEqual } from "node:util";
import { messageOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { BackOff } from "../../base/timing.ts";
import type { AcmeConfig } from "../../ipc/acme-messages.ts";
import type { Plan } from "../../sandbox/plan.ts";
import type { Child } from "./child.ts";
import { launchClient } from "./egress/client.ts";
import type { Keymgr } from "./keymgr.ts";
import { endServiceIfUnresponsive } from "./watchdog.ts";

const START_TIMEOUT = 30_000;

export interface AcmeSetup {
  plan: Plan;
  config: AcmeConfig;
}

/**
 * Keeps an acme process running while there is something to order. All that it knows is in keymgr's store, so
 * it is simply replaced when anything but the names changes, and when keymgr is.
 */
export class Acme {
  /** The status that the process last reported for each name. */
  readonly renewals = new Map<string, string>();
  readonly #keymgr: Keymgr;
  readonly #backOff = new BackOff();
  #wanted?: AcmeSetup;
  #names: ReadonlySet<string> = new Set();
  #running?: { child: Child; setup: AcmeSetup };
  #changes: Promise<void> = Promise.resolve();
  #restart?: NodeJS.Timeout;
  #stopped = false;

  constructor(keymgr: Keymgr) {
    this.#keymgr = keymgr;
  }

  /** Makes the process read the store again, even if the setup is unchanged. */
  configure(setup: AcmeSetup | undefined): void {
    this.#wanted = this.#stopped ? undefined : setup;
    this.#names = new Set(this.#wanted?.config.names);
    for (const name of this.renewals.keys()) if (!this.#names.has(name)) this.renewals.delete(name);
    this.#reconcile();
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    this.configure(undefined);
    // Does not wait for a process that is still starting, nor for keymgr.
    const child = this.#running?.child;
    child?.kill();
    await (child?.ended ?? this.#changes);
  }

  #reconcile(): void {
    this.#changes = this.#changes.then(() => this.#apply()).catch((error) => this.#restartLater(messageOf(error)));
  }

  async #apply(): Promise<void> {
    clearTimeout(this.#restart);
    const running = this.#running;
    if (running && !isDeepStrictEqual(apartFromNames(running.setup), this.#wanted && apartFromNames(this.#wanted))) {
      this.#running = undefined;
      await running.child.dismiss();
    }
    const setup = this.#wanted;
    // This is configured again when keymgr restarts.
    if (!setup || !this.#keymgr.isRunning) return;
    const child = this.#running?.child ?? (await this.#start(setup));
    if (setup !== this.#wanted) return;
    this.#keymgr.tell("acmeConfig", setup.config);
    // Keymgr refuses a name that it has not heard of, so acme learns of none before keymgr has answered.
    const [outcome] = await Promise.allSettled([this.#keymgr.ask("ping", undefined)]);
    if (outcome.status === "rejected" || this.#running?.child !== child) return;
    this.#keymgr.linkAcme(child);
    child.channel.tell("acmeConfig", setup.config);
  }

  async #start(setup: AcmeSetup): Promise<Child> {
    const child = launchClient("acme", "processes/acme/main.js", setup.plan, {
      renewalState: ({ name, state }) => this.#names.has(name) && this.renewals.set(name, state),
    });
    this.#running = { child, setup };
    try {
      await child.start(START_TIMEOUT, async () => {});
    } catch (error) {
      this.#running = undefined;
      throw error;
    }
    endServiceIfUnresponsive(child);
    child.ended.then((ending) => {
      if (this.#running?.child !== child) return;
      this.#running = undefined;
      this.#restartLater(ending === "exited with status 0" ? undefined : `acme ${ending}`);
    });
    return child;
  }

  /** Without a failure, the process ended because its keymgr had. */
  #restartLater(failure: string | undefined): void {
    if (!this.#wanted) return;
    const delay = this.#backOff.next();
    if (failure) log.error(`${failure}; restarting it in ${delay} ms`);
    this.#restart = setTimeout(() => this.#reconcile(), delay).unref();
  }
}

function apartFromNames({ plan, config }: AcmeSetup): unknown {
  return [plan, config.settings, config.trusted, config.dnsAliases];
}
