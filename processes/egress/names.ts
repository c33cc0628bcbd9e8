// Looks names up, and remembers which of them have led to each address. It leaves it to its callers to say which may.
import { isIP, SocketAddress } from "node:net";
import { codeOf } from "../../base/errors.ts";
import { isLocalhost, loopbackOf, type NameRequest, unmapped } from "../../ipc/egress.ts";
import { HostResolver, type ResolverFiles } from "../../sandbox/resolver.ts";

export const MAX_LOOKUPS = 256;
export const MAX_ADDRESSES = 8192;
export const MAX_NAMES_OF_ADDRESS = 32;
/** An address may pass to another owner, so after this long its name is asked for again. */
export const LIFETIME = 3_600_000;

export class Names {
  #resolver = new HostResolver({ hosts: "", resolvConf: "" });
  /** When each name last led to each address. The most recent are last. */
  readonly #seen = new Map<string, Map<string, number>>();
  #lookups = 0;

  use(files: ResolverFiles): void {
    this.#resolver = new HostResolver(files);
  }

  /** As getaddrinfo(3) would, but only with `searches` are the search domains tried. Rejects if nobody answers. */
  async lookUp(name: string, family: NameRequest["family"], searches: boolean): Promise<string[]> {
    const local = this.#locally(name, family);
    const addresses = local.length > 0 ? local : await this.#query(searches ? name : `${name}.`, family);
    this.remember(name, addresses);
    return addresses;
  }

  /** Runs a query, unless too many are under way. */
  async ask<T>(query: (resolver: HostResolver) => Promise<T>): Promise<T> {
    if (this.#lookups >= MAX_LOOKUPS) throw new Error("too many look-ups");
    this.#lookups++;
    try {
      return await query(this.#resolver);
    } finally {
      this.#lookups--;
    }
  }

  remember(name: string, addresses: readonly string[]): void {
    for (const address of addresses.map(canonical)) {
      const names = this.#seen.get(address) ?? new Map<string, number>();
      setLast(names, name, Date.now(), MAX_NAMES_OF_ADDRESS);
      setLast(this.#seen, address, names, MAX_ADDRESSES);
    }
  }

  /** The names that have led to an address, the most recent first. */
  of(address: string): string[] {
    const names = [...(this.#seen.get(address) ?? [])];
    return names.flatMap(([name, time]) => (isCurrent(time) ? name : [])).reverse();
  }

  /** Gives the names that led to an address too long ago to `lookUp`, and forgets those that no longer lead there. */
  async renew(address: string, lookUp: (name: string) => Promise<unknown> | undefined): Promise<void> {
    const names = this.#seen.get(address) ?? new Map<string, number>();
    const expired = (): string[] => [...names].flatMap(([name, time]) => (isCurrent(time) ? [] : name));
    await Promise.allSettled(expired().map(lookUp));
    for (const name of expired()) names.delete(name);
  }

  /** Whether the name has that address without any query. */
  isLocallyAt(name: string, address: string): boolean {
    return this.#locally(name, isIP(address) as 4 | 6).some((each) => canonical(each) === address);
  }

  #locally(name: string, family: NameRequest["family"]): string[] {
    const listed = this.#resolver.listed(name, family);
    return listed.length === 0 && isLocalhost(name) ? [loopbackOf(family)] : listed;
  }

  async #query(name: string, family: NameRequest["family"]): Promise<string[]> {
    try {
      const found = await this.ask((resolver) => resolver.lookUp(name, { family, all: true }));
      return [found].flat().map(({ address }) => address);
    } catch (error) {
      if (codeOf(error) === "ENOTFOUND") return [];
      throw error;
    }
  }
}

function isCurrent(time: number): boolean {
  return Date.now() - time < LIFETIME;
}

function canonical(address: string): string {
  return isIP(address) === 6 ? unmapped(new SocketAddress({ address, family: "ipv6" }).address) : address;
}

/** Drops the first entry once there are too many. */
function setLast<V>(map: Map<string, V>, key: string, value: V, limit: number): void {
  map.delete(key);
  map.set(key, value);
  if (map.size > limit) map.delete(map.keys().next().value as string);
}
