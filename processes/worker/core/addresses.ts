import { BlockList, isIP, isIPv6, SocketAddress } from "node:net";

const lists = new WeakMap<readonly string[], AddressList>();

function familyOf(address: string): "ipv4" | "ipv6" {
  return isIPv6(address) ? "ipv6" : "ipv4";
}

/** In the form that the kernel reports. Undefined if it is not an address. */
export function normaliseAddress(address: string): string | undefined {
  if (isIP(address) === 0 || address.includes("%")) return undefined;
  return new SocketAddress({ address, family: familyOf(address) }).address.replace(/^::ffff:(?=\d+\.)/, "");
}

/** Addresses and CIDR blocks, and "unix" for the peers of Unix sockets. */
export class AddressList {
  readonly #blocks = new BlockList();
  readonly #hasUnix: boolean;

  static of(entries: readonly string[]): AddressList {
    return lists.getOrInsertComputed(entries, () => new AddressList(entries));
  }

  private constructor(entries: readonly string[]) {
    this.#hasUnix = entries.includes("unix");
    for (const entry of entries.filter((each) => each !== "unix")) {
      const [address = "", bits] = entry.split("/");
      if (bits === undefined) this.#blocks.addAddress(address, familyOf(address));
      else this.#blocks.addSubnet(address, Number(bits), familyOf(address));
    }
  }

  has(address: string | undefined): boolean {
    return address === undefined ? this.#hasUnix : this.#blocks.check(address, familyOf(address));
  }
}
