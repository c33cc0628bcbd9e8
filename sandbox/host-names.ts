// A jail has no /etc/hosts and no /etc/resolv.conf for the C library to read. So both are read beforehand,
// and dns.lookup, through which Node makes every connection, answers from them.
import dns, { type LookupAddress, type LookupOptions } from "node:dns";
import { readFileSync } from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { isIP } from "node:net";

type Callback = (error: Error | null, address?: string | LookupAddress[], family?: number) => void;

function linesOf(file: string): string[][] {
  try {
    return readFileSync(file, "utf8")
      .split("\n")
      .map((line) => line.replace(/#.*/, "").toLowerCase().match(/\S+/g) ?? []);
  } catch {
    return [];
  }
}

class JailedResolver {
  readonly #hosts = linesOf("/etc/hosts");
  readonly #searchDomains =
    linesOf("/etc/resolv.conf")
      .findLast(([key]) => key === "search" || key === "domain")
      ?.slice(1) ?? [];
  readonly #nameServers = dns.getServers();
  #resolver?: dns.promises.Resolver;

  async lookUp(hostname: string, options: number | LookupOptions = {}): Promise<LookupAddress | LookupAddress[]> {
    const { family = 0, all = false } = typeof options === "number" ? { family: options } : options;
    const wanted = Number(String(family).replace("IPv", ""));
    const found = (await this.#addressesOf(hostname.toLowerCase()))
      .map((address) => ({ address, family: isIP(address) }))
      .filter((entry) => wanted === 0 || entry.family === wanted);
    if (found[0]) return all ? found : found[0];
    throw Object.assign(new Error(`getaddrinfo ENOTFOUND ${hostname}`), {
      code: "ENOTFOUND",
      syscall: "getaddrinfo",
      hostname,
    });
  }

  async #addressesOf(name: string): Promise<string[]> {
    if (isIP(name)) return [name];
    const listed = this.#hosts.filter((words) => words.includes(name, 1)).map(([address]) => address as string);
    if (listed.length > 0) return listed;
    if (name === "localhost") return ["127.0.0.1"];

    if (!this.#resolver) {
      this.#resolver = new dns.promises.Resolver({ timeout: 2500, tries: 2 });
      this.#resolver.setServers(this.#nameServers);
    }
    const qualified = name.endsWith(".") ? [] : this.#searchDomains.map((domain) => `${name}.${domain}`);
    for (const candidate of name.includes(".") ? [name, ...qualified] : [...qualified, name]) {
      const answers = await Promise.allSettled([
        this.#resolver.resolve4(candidate),
        this.#resolver.resolve6(candidate),
      ]);
      const addresses = answers.flatMap((answer) => (answer.status === "fulfilled" ? answer.value : []));
      if (addresses.length > 0) return addresses;
    }
    return [];
  }
}

/** Call before chroot. */
export function keepHostNames(): void {
  const resolver = new JailedResolver();
  const lookup = (hostname: string, options: number | LookupOptions | Callback, callback?: Callback): void => {
    const done = (callback ?? options) as Callback;
    resolver.lookUp(hostname, typeof options === "function" ? {} : options).then(
      (found) => process.nextTick(done, null, ...(Array.isArray(found) ? [found] : [found.address, found.family])),
      (error) => process.nextTick(done, error),
    );
  };
  const promised = resolver.lookUp.bind(resolver);
  Object.assign(dns, { lookup: Object.assign(lookup, { [Symbol.for("nodejs.util.promisify.custom")]: promised }) });
  Object.assign(dns.promises, { lookup: promised });
  // Naming the servers makes the default resolver keep them when it finds the file gone.
  dns.setServers(dns.getServers());
  syncBuiltinESMExports();
}
