import { BlockList, isIP, isIPv6, SocketAddress } from "node:net";
import type { Exchange } from "../core/exchange.ts";

/** Some proxies add the client's port. */
const WITH_PORT = /^\[(.*)\](?::\d+)?$|^([^:]*):\d+$/;
const MAX_HOPS = 16;

function familyOf(address: string): "ipv4" | "ipv6" {
  return isIPv6(address) ? "ipv6" : "ipv4";
}

/** Normalises an address to the form that the kernel reports. Undefined if it is not an address. */
function readAddress(entry: string): string | undefined {
  const [, bracketed, plain] = WITH_PORT.exec(entry) ?? [];
  const address = bracketed ?? plain ?? entry;
  if (isIP(address) === 0 || address.includes("%")) return undefined;
  return new SocketAddress({ address, family: familyOf(address) }).address.replace(/^::ffff:(?=\d+\.)/, "");
}

/** The peers whose forwarding headers are believed. */
export class TrustedProxies {
  readonly #blocks = new BlockList();
  readonly #trustsUnix: boolean;

  constructor(entries: readonly string[]) {
    this.#trustsUnix = entries.includes("unix");
    for (const entry of entries.filter((each) => each !== "unix")) {
      const [address = "", bits] = entry.split("/");
      if (bits === undefined) this.#blocks.addAddress(address, familyOf(address));
      else this.#blocks.addSubnet(address, Number(bits), familyOf(address));
    }
  }

  /** Each proxy appends its peer, so the list is believed from the right, as far as the first that is not trusted. */
  identifyClient(exchange: Exchange): void {
    exchange.isFromTrustedProxy = this.#trusts(exchange.address);
    if (!exchange.isFromTrustedProxy) return;
    for (const entry of exchange.header("x-forwarded-for")?.split(",").slice(-MAX_HOPS).reverse() ?? []) {
      const named = readAddress(entry.trim());
      if (named === undefined) break;
      exchange.address = named;
      if (!this.#trusts(named)) break;
    }
  }

  #trusts(address: string | undefined): boolean {
    return address === undefined ? this.#trustsUnix : this.#blocks.check(address, familyOf(address));
  }
}
