import { accessSync, constants } from "node:fs";
import * as v from "valibot";
import { causeOf, codeOf, messageOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { type RenewalState, renewalState } from "../../ipc/acme-messages.ts";
import { issuerOf } from "./issuer-record.ts";
import { directoryOf, openPair, stampOfPair } from "./managed-pairs.ts";
import type { Pair } from "./pairs.ts";
import { readStored, writeStored } from "./store.ts";

const stateFile = (name: string): string => `${directoryOf(name)}/renewal.json`;

/** What the store holds for each name. Whatever cannot be used counts as absent, and so is made again. */
export class ManagedCertificates {
  readonly #lastGood = new Map<string, Pair>();
  /** The chain that the parent first got, or last heard of. A later load does not count, since its reload may fail. */
  readonly #known = new Map<string, string | undefined>();
  readonly #opened = new Map<string, { stamp?: string; pair?: Pair }>();

  /** If its files have been damaged or removed, a pair goes on serving until there is another. */
  toServe(name: string): Pair | undefined {
    try {
      const pair = this.#open(name);
      if (pair) {
        this.#lastGood.set(name, pair);
        warnIfReadOnly(name);
      }
    } catch (error) {
      log.error(`the stored certificate of ${name} cannot be used, so another will be ordered: ${messageOf(error)}`);
    }
    const pair = this.#lastGood.get(name);
    this.#known.getOrInsert(name, pair?.chain);
    return pair;
  }

  storedChain(name: string): string | undefined {
    try {
      return this.#open(name)?.chain;
    } catch {
      return undefined;
    }
  }

  /** True once for each good pair that comes into the store in place of the one that the parent knows. */
  takeNews(name: string): boolean {
    const chain = this.storedChain(name);
    if (chain === undefined || chain === this.#known.get(name)) return false;
    this.#known.set(name, chain);
    return true;
  }

  /** The state's issuer is that of the stored chain, even if there is no renewal.json. */
  renewalOf(name: string): { chain?: string; state?: RenewalState } {
    const chain = this.storedChain(name);
    const state = this.#stateOf(name);
    const issuer = chain && issuerOf(name, chain, state?.issuer);
    return { chain, state: issuer ? { version: 1, basis: "", failures: 0, ...state, issuer } : state };
  }

  #open(name: string): Pair | undefined {
    const stamp = stampOfPair(name);
    const known = this.#opened.get(name);
    if (stamp !== undefined && stamp === known?.stamp) return known.pair;
    const pair = openPair(name);
    this.#opened.set(name, { stamp, pair });
    return pair;
  }

  #stateOf(name: string): RenewalState | undefined {
    try {
      return v.parse(renewalState, JSON.parse(readStored(stateFile(name)).bytes.toString()));
    } catch (error) {
      if (codeOf(error) !== "ENOENT") log.warn(`${stateFile(name)} is ignored: it cannot be read as version 1`);
      return undefined;
    }
  }

  saveState(name: string, state: RenewalState): void {
    writeStored(stateFile(name), `${JSON.stringify(state, undefined, 2)}\n`);
  }
}

function warnIfReadOnly(name: string): void {
  try {
    accessSync(directoryOf(name), constants.W_OK);
  } catch (error) {
    log.warn(`the certificate of ${name} cannot be renewed until keymgr can write in its store: ${causeOf(error)}`);
  }
}
