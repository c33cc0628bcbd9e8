import { hash, X509Certificate } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../base/errors.ts";
import type { LogLevel } from "../../base/log.ts";
import { log } from "../../base/log.ts";
import type { RenewalState } from "../../ipc/messages.ts";
import { endsOrder, explain, retryAfterIn } from "./failures.ts";
import { OrderAttempt, type OrderSetup } from "./order.ts";
import { RenewalInfo } from "./renewal-info.ts";
import { backOff, certificateId, HOUR, MINUTE, pauseAfterIssuance, renewalTime } from "./schedule.ts";

/** Timers stand still while a machine is suspended, and the clock may be set. */
const LONGEST_SLEEP = HOUR;

interface Stored {
  leaf?: X509Certificate;
  state: RenewalState;
}

const timestamp = (time: number): string => new Date(time).toISOString();

/** Kore keeps no record of the CA, but a staging service says what it is in its certificates. */
function isFromAnotherCa({ leaf, state }: Stored, provider: string): boolean {
  if (state.issuer !== undefined) return state.issuer !== provider;
  return /\(STAGING\)|Fake LE /.test(leaf?.issuer ?? "") && !/staging/i.test(provider);
}

/** Orders and renews one name's certificate, independently of the other names. */
export class Renewal {
  readonly #setup: OrderSetup;
  readonly #report: (state: string) => void;
  readonly #renewalInfo: RenewalInfo;
  readonly #stopped = new AbortController();
  #wakeUp = new AbortController();
  /** A state that could not be written to the store. It is used until this process ends. */
  #unsaved?: RenewalState;
  #lastNotice?: string;

  /** `report` is called with a short status, for `redoubt status`. */
  constructor(setup: OrderSetup, report: (state: string) => void) {
    this.#report = report;
    this.#setup = setup;
    this.#renewalInfo = new RenewalInfo(setup.name, setup.authority);
    this.#run();
  }

  /** Ends the current sleep, so that the store is read again. */
  wake(): void {
    this.#wakeUp.abort();
  }

  stop(): void {
    this.#stopped.abort();
    this.wake();
  }

  async #run(): Promise<void> {
    while (!this.#stopped.signal.aborted) {
      this.#wakeUp = new AbortController();
      const next = await this.#step().catch((error) => {
        this.#log("error", `cannot order a certificate for ${this.#setup.name}: ${messageOf(error)}`);
        this.#report(`failing: ${messageOf(error)}`);
        return Date.now() + MINUTE;
      });
      const delay = Math.max(0, Math.min(next - Date.now(), LONGEST_SLEEP));
      await sleep(delay, undefined, { signal: this.#wakeUp.signal }).catch(() => {});
    }
  }

  /** Orders if that is due and allowed. Resolves with the time of the next step. */
  async #step(): Promise<number> {
    const { name, acmeConfig } = this.#setup;
    const current = await this.#read();
    const { leaf, state } = current;
    const isForeign = isFromAnotherCa(current, acmeConfig.settings.provider);

    if (leaf && !isForeign && !state.order && Date.now() < leaf.validToDate.getTime()) {
      const { window, validUntil } = await this.#renewalInfo.windowFor(leaf);
      const due = renewalTime(leaf, window);
      if (Date.now() < due) {
        const expiry = leaf.validToDate.toISOString();
        this.#notify("info", `the certificate of ${name} expires at ${expiry}, and is renewed at ${timestamp(due)}`);
        this.#report(`due at ${timestamp(due)}`);
        return Math.min(due, validUntil);
      }
    }
    const allowed = Date.parse(state.notBefore ?? "");
    if (Date.now() < allowed) {
      if (state.failures > 0) this.#reportFailure(current);
      return allowed;
    }
    if (!this.#stopped.signal.aborted) await this.#order(current, leaf && !isForeign ? certificateId(leaf) : undefined);
    return Date.now();
  }

  async #order({ leaf, state }: Stored, replaces: string | undefined): Promise<void> {
    const { name, acmeConfig, keymgr } = this.#setup;
    const { settings } = acmeConfig;
    // A failure here costs the CA nothing, so it needs no back-off.
    const csr = await keymgr.ask("prepareOrder", { name });
    let order = state.order;
    this.#report("ordering");
    this.#log("info", `${order ? "taking up the order of" : "ordering"} a certificate for ${name}`);
    try {
      await new OrderAttempt(this.#setup, {
        csr,
        unfinished: order,
        replaces,
        signal: this.#stopped.signal,
        onValidationError: (problem) => {
          const reason = explain(problem, name, settings);
          this.#report(`ordering, not validated yet: ${reason}`);
          this.#log("warn", `the CA has not validated ${name} yet: ${reason}`);
        },
        onCreated: (url) => {
          order = url;
          return this.#save({ ...state, order });
        },
      }).run();
    } catch (error) {
      if (this.#stopped.signal.aborted) return;
      const failures = state.failures + 1;
      const failed = {
        ...state,
        order: endsOrder(error) ? undefined : order,
        failures,
        lastFailure: explain(error, name, settings),
        notBefore: timestamp(Date.now() + backOff(failures, retryAfterIn(error))),
      };
      await this.#save(failed);
      this.#reportFailure({ leaf, state: failed });
      return;
    }
    const {
      leaf: issued,
      state: { basis },
    } = await this.#read();
    const notBefore = timestamp(Date.now() + (issued ? pauseAfterIssuance(issued, Date.now()) : HOUR));
    await this.#save({ version: 1, issuer: settings.provider, basis, failures: 0, notBefore });
    this.#log("info", `got a certificate for ${name}`);
  }

  /** The state is reset when the settings or the certificate change, so that correcting a mistake ends the back-off. */
  async #read(): Promise<Stored> {
    const { name, keymgr, acmeConfig } = this.#setup;
    const { chain, state: stored } = await keymgr.ask("readRenewal", { name });
    const { provider, email, profile, challenge, keyType, externalAccount } = acmeConfig.settings;
    const facts = [provider, email, profile, challenge, keyType, externalAccount?.keyId, acmeConfig.trusted, chain];
    const basis = hash("sha256", JSON.stringify(facts), "base64url");
    const state = this.#unsaved ?? stored;
    return {
      leaf: chain === undefined ? undefined : new X509Certificate(chain),
      state: state?.basis === basis ? state : { version: 1, issuer: state?.issuer, basis, failures: 0 },
    };
  }

  async #save(state: RenewalState): Promise<void> {
    const { name, keymgr } = this.#setup;
    this.#unsaved = await keymgr.ask("saveRenewal", { name, state }).then(
      () => undefined,
      (error) => {
        this.#log("warn", `a restart will forget how ordering for ${name} stands: ${messageOf(error)}`);
        return state;
      },
    );
  }

  #reportFailure({ leaf, state }: Stored): void {
    this.#report(`failing, next attempt at ${state.notBefore}: ${state.lastFailure}`);
    const expiry = leaf?.validToDate;
    const meanwhile = expiry
      ? `The old one ${expiry.getTime() > Date.now() ? "serves until it expires" : "expired"} at ${expiry.toISOString()}. `
      : "";
    this.#notify(
      "error",
      `cannot get a certificate for ${this.#setup.name}: ${state.lastFailure}. ${meanwhile}Attempt ${state.failures + 1} is at ${state.notBefore}`,
    );
  }

  /** Logs a message unless it repeats the last one. */
  #notify(level: LogLevel, message: string): void {
    if (message !== this.#lastNotice) this.#log(level, message);
    this.#lastNotice = message;
  }

  #log(level: LogLevel, message: string): void {
    if (!this.#stopped.signal.aborted) log[level](message, { domain: this.#setup.name });
  }
}
