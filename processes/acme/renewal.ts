import { hash, X509Certificate } from "node:crypto";
import { basename } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../base/errors.ts";
import type { LogLevel } from "../../base/log.ts";
import { log } from "../../base/log.ts";
import type { RenewalState } from "../../ipc/acme-messages.ts";
import { challengeOf, updatedRecordOf } from "../../settings/acme-names.ts";
import { endsOrder, explain, retryAfterIn } from "./failures.ts";
import { OrderAttempt, type OrderSetup } from "./order.ts";
import type { OrderSlots } from "./order-slots.ts";
import { RenewalInfo } from "./renewal-info.ts";
import { backOff, certificateId, HOUR, MINUTE, pauseAfterIssuance, renewalTime } from "./schedule.ts";

/** Timers stand still while a machine is suspended, and the clock may be set. */
const LONGEST_SLEEP = HOUR;
const LOCK_RETRY = 1000;
/** The server that failed lets the others go first. The fault may be its own, and its clock may always be ahead. */
const HEAD_START = 5000;
/** What keymgr answers if there is no renewal.json. */
const NO_BASIS = "";

interface Stored {
  leaf?: X509Certificate;
  state: RenewalState;
  /** Whether the certificate must be replaced because the provider has changed. */
  isForeign: boolean;
}

/** The lock on an order has passed to another server, as after a long stall. */
class TakenOver extends Error {}

const timestamp = (time: number): string => new Date(time).toISOString();

/** Kore keeps no record of the CA, but a staging service says what it is in its certificates. */
function isFromAnotherCa(leaf: X509Certificate | undefined, issuer: string | undefined, provider: string): boolean {
  if (issuer !== undefined) return issuer !== provider;
  return /\(STAGING\)|Fake LE /.test(leaf?.issuer ?? "") && !/staging/i.test(provider);
}

/** Without dns-01 it is as release 0.1.0 computed it, whose stored states must hold. */
function basisOf({ name, acmeConfig }: OrderSetup, chain: string | undefined): string {
  const { settings, trusted, dnsAliases } = acmeConfig;
  const { provider, email, profile, challenge, keyType, externalAccount, dnsServer, dnsKey, dnsChecks } = settings;
  const facts: unknown[] = [provider, email, profile, challenge, keyType, externalAccount?.keyId, trusted, chain];
  if (challengeOf(name, settings) === "dns-01") {
    facts.push(
      dnsServer,
      basename(dnsKey?.path ?? ""),
      dnsChecks,
      settings.dnsTimeout,
      updatedRecordOf(name, dnsAliases),
    );
  }
  return hash("sha256", JSON.stringify(facts), "base64url");
}

/** Orders and renews one name's certificate, independently of the other names. */
export class Renewal {
  readonly #setup: OrderSetup;
  readonly #slots: OrderSlots;
  readonly #report: (state: string) => void;
  readonly #renewalInfo: RenewalInfo;
  readonly #stopped = new AbortController();
  #wakeUp = new AbortController();
  /** A state that could not be written to the store. It is used until this process ends. */
  #unsaved?: RenewalState;
  /** The `notBefore` of this server's last failure. */
  #ownBackOff?: string;
  #lastNotice?: string;
  #warnedOf?: string;
  /**
   * What the store held at the start or the last signal, and the bases that these settings have had since. All else
   * is the work of a server with other settings, which is left alone, or the two would undo each other's without end.
   */
  #found?: { chain?: string; bases: Set<string | undefined> };

  /** `report` is called with a short status, for `redoubt status`. */
  constructor(setup: OrderSetup, slots: OrderSlots, report: (state: string) => void) {
    this.#slots = slots;
    this.#report = report;
    this.#setup = setup;
    this.#renewalInfo = new RenewalInfo(setup.name, setup.authority);
    this.#run();
  }

  /** Ends the current sleep, so that the store is read again. */
  wake(): void {
    this.#wakeUp.abort();
  }

  /** As `wake`, but at the operator's wish: whatever is in the store is judged by this server's settings. */
  reconsider(): void {
    this.#found = undefined;
    this.wake();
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
    return (await this.#postponement(await this.#read())) ?? this.#slots.run(() => this.#stepWithLock());
  }

  async #stepWithLock(): Promise<number> {
    const { name, keymgr } = this.#setup;
    if (this.#stopped.signal.aborted) return Date.now();
    if (!(await keymgr.ask("lockOrder", { name }))) {
      this.#notify("info", `another server is ordering the certificate of ${name}`);
      this.#report("another server is ordering");
      return Date.now() + LOCK_RETRY;
    }
    let isIssued = false;
    try {
      // The last holder may have done the work since the store was read.
      const current = await this.#read();
      if ((await this.#postponement(current)) === undefined) isIssued = await this.#order(current);
    } catch (error) {
      if (!(error instanceof TakenOver)) throw error;
      this.#log("warn", `another server has taken over the order for ${name}`);
    } finally {
      await keymgr.ask("unlockOrder", { name });
    }
    if (isIssued) this.#log("info", `got a certificate for ${name}`);
    return Date.now();
  }

  /** When to look again, unless an order is due and allowed now. */
  async #postponement(current: Stored): Promise<number | undefined> {
    const { name } = this.#setup;
    const { leaf, state, isForeign } = current;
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
    const allowed = Date.parse(state.notBefore ?? "") + (state.notBefore === this.#ownBackOff ? HEAD_START : 0);
    if (Date.now() < allowed) {
      if (state.failures > 0) this.#reportFailure(current);
      return allowed;
    }
    return undefined;
  }

  /** Resolves with whether it got a certificate. */
  async #order(current: Stored): Promise<boolean> {
    const { leaf, state, isForeign } = current;
    const replaces = leaf && !isForeign ? certificateId(leaf) : undefined;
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
          const reason = explain(problem, name, acmeConfig);
          this.#report(`ordering, not validated yet: ${reason}`);
          this.#log("warn", `the CA has not validated ${name} yet: ${reason}`);
        },
        onCreated: (url) => {
          order = url;
          return this.#save({ ...state, order });
        },
      }).run();
    } catch (error) {
      if (this.#stopped.signal.aborted) return false;
      const failures = state.failures + 1;
      const failed = {
        ...state,
        order: endsOrder(error) ? undefined : order,
        failures,
        lastFailure: explain(error, name, acmeConfig),
        notBefore: timestamp(Date.now() + backOff(failures, retryAfterIn(error))),
      };
      this.#ownBackOff = failed.notBefore;
      await this.#save(failed);
      this.#reportFailure({ ...current, state: failed });
      return false;
    }
    const {
      leaf: issued,
      state: { basis },
    } = await this.#read();
    const notBefore = timestamp(Date.now() + (issued ? pauseAfterIssuance(issued, Date.now()) : HOUR));
    await this.#save({ version: 1, issuer: settings.provider, basis, failures: 0, notBefore });
    return true;
  }

  /** The state is reset when the settings or the certificate change, so that correcting a mistake ends the back-off. */
  async #read(): Promise<Stored> {
    const { name, keymgr, acmeConfig } = this.#setup;
    const { chain, state: stored } = await keymgr.ask("readRenewal", { name });
    const { provider } = acmeConfig.settings;
    const leaf = chain === undefined ? undefined : new X509Certificate(chain);
    const basis = basisOf(this.#setup, chain);
    const state = this.#unsaved ?? stored;
    this.#found ??= { chain, bases: new Set([NO_BASIS, state?.basis]) };
    this.#found.bases.add(basis);

    const isForeign = isFromAnotherCa(leaf, state?.issuer, provider);
    const isOthersWork = state !== undefined && !this.#found.bases.has(state.basis);
    if (isOthersWork && state.basis !== this.#warnedOf) {
      this.#warnedOf = state.basis;
      this.#log("warn", `a server with other acme_ settings has ordered for ${name}; give them all the same`);
    }
    const lapsed = { version: 1 as const, issuer: state?.issuer, basis, failures: 0 };
    const wait = isOthersWork && {
      failures: state.failures,
      lastFailure: state.lastFailure,
      notBefore: state.notBefore,
    };
    return {
      leaf,
      state: state?.basis === basis ? state : { ...lapsed, ...wait },
      isForeign: isForeign && chain === this.#found.chain,
    };
  }

  async #save(state: RenewalState): Promise<void> {
    const { name, keymgr } = this.#setup;
    this.#unsaved = undefined;
    const isHolder = await keymgr.ask("saveRenewal", { name, state }).catch((error) => {
      this.#log("warn", `a restart will forget how ordering for ${name} stands: ${messageOf(error)}`);
      this.#unsaved = state;
      return true;
    });
    if (!isHolder) throw new TakenOver();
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
