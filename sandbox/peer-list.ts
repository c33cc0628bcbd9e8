// What `outbound` lines allow. A host is a name, an address, a range of addresses, `*.DOMAIN`, or `*`.
import { BlockList, isIP } from "node:net";
import type { Destination } from "../settings/model.ts";

/** Nothing in it can end a name early, or escape a dot. */
const HOST_NAME = /^(?=.{1,253}$)[a-z\d_-]{1,63}(\.[a-z\d_-]{1,63})*$/;

const NOT_PUBLIC_IPV4 = [
  ...["0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "127.0.0.0/8", "169.254.0.0/16", "172.16.0.0/12", "192.0.0.0/24"],
  ...["192.168.0.0/16", "198.18.0.0/15", "224.0.0.0/3"],
  // Azure's service for its guests, which has a public address.
  "168.63.129.16/32",
];
const NAT64 = "64:ff9b::";

const notPublic = rangesOf([
  ...NOT_PUBLIC_IPV4,
  ...NOT_PUBLIC_IPV4.map((range) => NAT64 + range.replace(/\d+$/, (bits) => String(96 + Number(bits)))),
  // Teredo and 6to4 are tunnels to any IPv4 address.
  ...["2001::/32", "2002::/16"],
]);
const routedIpv6 = rangesOf(["2000::/3", `${NAT64}/96`]);

function rangesOf(ranges: readonly string[]): BlockList {
  const list = new BlockList();
  for (const range of ranges) {
    const [address = "", bits] = range.split("/");
    if (bits === undefined) list.addAddress(address, familyOf(address));
    else list.addSubnet(address, Number(bits), familyOf(address));
  }
  return list;
}

function familyOf(address: string): "ipv4" | "ipv6" {
  return address.includes(":") ? "ipv6" : "ipv4";
}

/** Takes an IPv4 address as such, and not mapped into IPv6. */
export function isPublic(address: string): boolean {
  const family = familyOf(address);
  return !notPublic.check(address, family) && (family === "ipv4" || routedIpv6.check(address, family));
}

/** In lower case and without a final dot, or undefined if it is no host name. */
export function hostNameOf(text: string): string | undefined {
  const name = text.replace(/[A-Z]/g, (letter) => letter.toLowerCase()).replace(/\.$/, "");
  return HOST_NAME.test(name) ? name : undefined;
}

export function isAddressOrRange(host: string): boolean {
  return isIP(host.replace(/\/\d+$/, "")) !== 0;
}

export class PeerList {
  readonly sockets = new Set<string>();
  /** The ports of each name. */
  readonly #names = new Map<string, Set<number>>();
  /** By what follows the star. */
  readonly #wildcards = new Map<string, Set<number>>();
  readonly #ranges: { range: BlockList; family: string; ports: Set<number> }[] = [];

  constructor(destinations: readonly Destination[]) {
    const hosts = new Map<string, Set<number>>();
    for (const destination of destinations) {
      if ("socket" in destination) this.sockets.add(destination.socket);
      else hosts.getOrInsert(destination.host.toLowerCase().replace(/\.$/, ""), new Set()).add(destination.port);
    }
    for (const [host, ports] of hosts) {
      if (isAddressOrRange(host)) this.#ranges.push({ range: rangesOf([host]), family: familyOf(host), ports });
      else if (host.startsWith("*")) this.#wildcards.set(host.slice(1), ports);
      else this.#names.set(host, ports);
    }
  }

  /** Those that are spelt out. */
  get names(): string[] {
    return [...this.#names.keys()];
  }

  /** How a name is listed, with this port or with any. */
  listing(name: string, port?: number): "exact" | "wildcard" | undefined {
    const fits = (ports?: Set<number>): boolean => ports !== undefined && (port === undefined || ports.has(port));
    if (fits(this.#names.get(name))) return "exact";
    return this.#wildcards.entries().some(([end, ports]) => name.endsWith(end) && fits(ports)) ? "wildcard" : undefined;
  }

  /** `names` are those that have resolved to the address. */
  allows(address: string, port: number, names: readonly string[] = []): boolean {
    const listings = names.map((name) => this.listing(name, port));
    if (listings.includes("exact")) return true;
    const family = familyOf(address);
    // A BlockList would find every IPv4 address in ::/0.
    const isInRange = this.#ranges.some(
      (each) => each.ports.has(port) && each.family === family && each.range.check(address, family),
    );
    const isWild = listings.includes("wildcard") || this.#wildcards.get("")?.has(port) === true;
    return isInRange || (isWild && isPublic(address));
  }

  /** Whether a connection to a name or an address can be allowed, as far as that shows before a look-up. */
  mayAllow(host: string, port: number): boolean {
    return isIP(host) ? this.allows(host, port) : this.listing(hostNameOf(host) ?? "", port) !== undefined;
  }
}
