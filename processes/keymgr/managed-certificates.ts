import { accessSync, constants } from "node:fs";
import * as v from "valibot";
import { causeOf, codeOf, messageOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { type RenewalState, renewalState } from "../../ipc/messages.ts";
import { issuerOf } from "./issuer-record.ts";
import { directoryOf, openPair } from "./managed-pairs.ts";
import type { Pair } from "./pairs.ts";
import { readStored, writeStored } from "./store.ts";

const stateFile = (name: string): string => `${directoryOf(name)}/renewal.json`;

/** What the store holds for each name. Whatever cannot be used counts as absent, and so is made again. */
export class ManagedCertificates {
  readonly #lastGood = new Map<string, Pair>();

  /** If its files have been damaged or removed, a pair goes on serving until there is another. */
  toServe(name: string): Pair | undefined {
    try {
      const pair = openPair(name);
      if (pair) {
        this.#lastGood.set(name, pair);
        warnIfReadOnly(name);
      }
    } catch (error) {
      log.error(`the stored certificate of ${name} cannot be used, so another will be ordered: ${messageOf(error)}`);
    }
    return this.#lastGood.get(name);
  }

  storedChain(name: string): string | undefined {
    try {
      return openPair(name)?.chain;
    } catch {
      return undefined;
    }
  }

  /** The state's issuer is that of the stored chain, even if there is no renewal.json. */
  renewalOf(name: string): { chain?: string; state?: RenewalState } {
    const chain = this.storedChain(name);
    const state = this.#stateOf(name);
    const issuer = chain && issuerOf(name, chain, state?.issuer);
    return { chain, state: issuer ? { version: 1, basis: "", failures: 0, ...state, issuer } : state };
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
