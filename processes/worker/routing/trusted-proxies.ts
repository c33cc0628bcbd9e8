import { AddressList, normaliseAddress } from "../core/addresses.ts";
import type { Exchange } from "../core/exchange.ts";

/** Some proxies add the client's port. */
const WITH_PORT = /^\[(.*)\](?::\d+)?$|^([^:]*):\d+$/;
const MAX_HOPS = 16;

/** Normalises an address to the form that the kernel reports. Undefined if it is not an address. */
function readAddress(entry: string): string | undefined {
  const [, bracketed, plain] = WITH_PORT.exec(entry) ?? [];
  return normaliseAddress(bracketed ?? plain ?? entry);
}

/** The peers whose forwarding headers are believed. */
export class TrustedProxies {
  readonly #trusted: AddressList;

  constructor(entries: readonly string[]) {
    this.#trusted = AddressList.of(entries);
  }

  /** Each proxy appends its peer, so the list is believed from the right, as far as the first that is not trusted. */
  identifyClient(exchange: Exchange): void {
    exchange.isFromTrustedProxy = this.#trusted.has(exchange.address);
    if (!exchange.isFromTrustedProxy) return;
    for (const entry of exchange.header("x-forwarded-for")?.split(",").slice(-MAX_HOPS).reverse() ?? []) {
      const named = readAddress(entry.trim());
      if (named === undefined) break;
      exchange.address = named;
      if (!this.#trusted.has(named)) break;
    }
  }
}
