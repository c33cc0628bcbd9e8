import type { AcmeConfig } from "../../ipc/acme-messages.ts";
import { Channel } from "../../ipc/channel.ts";
import { Authority } from "./authority.ts";
import { OrderSlots } from "./order-slots.ts";
import { Renewal } from "./renewal.ts";

const FRAME_LIMIT = 1024 * 1024;

type Report = (name: string, state: string) => void;

/** Runs a `Renewal` for each configured name. */
export class Renewals {
  readonly #byName = new Map<string, Renewal>();
  readonly #slots = new OrderSlots();
  readonly #report: Report;
  #keymgr?: Channel;
  #authority?: Authority;

  constructor(report: Report) {
    this.#report = report;
  }

  linkKeymgr(fd: number): void {
    // The parent starts another process for the next keymgr, which resumes the unfinished orders.
    if (this.#keymgr) process.exit(0);
    this.#keymgr = new Channel(fd, {
      frameLimit: FRAME_LIMIT,
      dispatcher: { issued: ({ name }) => this.#byName.get(name)?.wake() },
      onEnd: () => process.exit(0),
    });
  }

  /** The parent links keymgr first. From one call to the next, only the names differ. */
  configure(acmeConfig: AcmeConfig): void {
    const keymgr = this.#keymgr as Channel;
    this.#authority ??= new Authority(acmeConfig, keymgr);
    const names = new Set(acmeConfig.names);
    for (const [name, renewal] of this.#byName) {
      if (names.has(name)) {
        renewal.reconsider();
      } else {
        renewal.stop();
        this.#byName.delete(name);
      }
    }
    for (const name of acmeConfig.names) {
      const setup = { name, acmeConfig, authority: this.#authority, keymgr };
      this.#byName.getOrInsertComputed(
        name,
        () => new Renewal(setup, this.#slots, (state) => this.#report(name, state)),
      );
    }
  }
}
