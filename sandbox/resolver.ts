// Finds a host's addresses as the C library would, from the text of /etc/hosts and /etc/resolv.conf.
import dns, { type LookupAddress, type LookupOptions } from "node:dns";
import { isIP } from "node:net";
import { hostname as ownName } from "node:os";
import { codeOf } from "../base/errors.ts";

export interface ResolverFiles {
  hosts: string;
  resolvConf: string;
}

interface ResolvConf {
  nameServers: string[];
  searchDomains: string[];
  /** A name with this many dots is tried as it is before it is tried in the search domains. */
  ndots: number;
  /** In milliseconds. */
  timeout: number;
  tries: number;
}

const ERRNOS = { EAI_AGAIN: -3001, ENOTFOUND: -3008 };
/** A name server has said that there is no such address. After any other failure, there may be one. */
const DEFINITE = ["ENOTFOUND", "ENODATA", "EBADNAME"];
const UNANSWERED = ["ETIMEOUT", "ECONNREFUSED"];

function linesOf(text: string): string[][] {
  return text.split("\n").map(
    (line) =>
      line
        .replace(/[#;].*/, "")
        .toLowerCase()
        .match(/\S+/g) ?? [],
  );
}

function parseResolvConf(text: string): ResolvConf {
  const { LOCALDOMAIN, RES_OPTIONS = "" } = process.env;
  const lines = linesOf(`${text}\noptions ${RES_OPTIONS}\n${LOCALDOMAIN ? `search ${LOCALDOMAIN}` : ""}`);
  const valuesOf = (...keys: string[]): string[][] =>
    lines.filter(([key = "", value]) => value && keys.includes(key)).map((words) => words.slice(1));
  const options = valuesOf("options").flat();
  const option = (name: string, fallback: number, min: number, max: number): number => {
    const written = options.findLast((word) => word.startsWith(`${name}:`))?.slice(name.length + 1) ?? "";
    return /^\d+$/.test(written) ? Math.min(Math.max(Number(written), min), max) : fallback;
  };
  const nameServers = valuesOf("nameserver").flatMap(([address = ""]) => (isIP(address) ? address : []));
  const searchDomains = valuesOf("search", "domain").at(-1) ?? [ownName().split(".").slice(1).join(".")];
  return {
    nameServers: nameServers.length > 0 ? nameServers : ["127.0.0.1"],
    searchDomains: searchDomains.map((domain) => domain.replace(/^\.|\.$/g, "")).filter(Boolean),
    ndots: option("ndots", 1, 0, 15),
    timeout: 1000 * option("timeout", 2.5, 1, 30),
    tries: option("attempts", 2, 1, 5),
  };
}

export class HostResolver {
  readonly #hosts: string[][];
  readonly #conf: ResolvConf;
  #client?: dns.promises.Resolver;

  constructor({ hosts, resolvConf }: ResolverFiles) {
    this.#hosts = linesOf(hosts).filter(([address = ""]) => isIP(address));
    this.#conf = parseResolvConf(resolvConf);
  }

  get nameServers(): string[] {
    return this.#conf.nameServers;
  }

  /** Asks the name servers, and nothing else. */
  get client(): dns.promises.Resolver {
    if (!this.#client) {
      const { timeout, tries, nameServers } = this.#conf;
      this.#client = new dns.promises.Resolver({ timeout, tries });
      this.#client.setServers(nameServers);
    }
    return this.#client;
  }

  /** Takes and gives what `dns.promises.lookup` does. */
  async lookUp(hostname: string, options?: number | LookupOptions | null): Promise<LookupAddress | LookupAddress[]> {
    const {
      family = 0,
      all,
      order,
    } = typeof options === "number" ? ({ family: options } as LookupOptions) : (options ?? {});
    const wanted = Number(String(family).replace("IPv", ""));
    const name = hostname.toLowerCase();
    const listed = isIP(name) ? [hostname] : this.listed(name, wanted);
    const addresses = listed.length > 0 ? listed : await this.#search(name, wanted);
    if (typeof addresses === "string") {
      const fields = { errno: ERRNOS[addresses], code: addresses, syscall: "getaddrinfo", hostname };
      throw Object.assign(new Error(`getaddrinfo ${addresses} ${hostname}`), fields);
    }
    const found = addresses.map((address) => ({ address, family: isIP(address) }));
    const direction = { verbatim: 0, ipv4first: 1, ipv6first: -1 }[order ?? dns.getDefaultResultOrder()];
    found.sort((one, other) => direction * (one.family - other.family));
    return all ? found : (found[0] as LookupAddress);
  }

  /** What /etc/hosts has for a name in lower case. */
  listed(name: string, family: number): string[] {
    const listed = this.#hosts.filter((words) => words.includes(name, 1)).map(([address]) => address as string);
    if (listed.length === 0 && name === "localhost") listed.push("127.0.0.1");
    return listed.filter((address) => family === 0 || isIP(address) === family);
  }

  async #search(name: string, family: number): Promise<string[] | keyof typeof ERRNOS> {
    const { searchDomains, ndots } = this.#conf;
    const qualified = name.endsWith(".") ? [] : searchDomains.map((domain) => `${name}.${domain}`);
    const failures: string[] = [];
    for (const candidate of name.split(".").length > ndots ? [name, ...qualified] : [...qualified, name]) {
      // Silence would cost a time-out for each search domain.
      if (candidate !== name && failures.some((code) => UNANSWERED.includes(code))) continue;
      const answers = await Promise.allSettled(this.#ask(candidate, family));
      const addresses = answers.flatMap((answer) => (answer.status === "fulfilled" ? answer.value : []));
      if (addresses.length > 0) return addresses;
      for (const answer of answers) if (answer.status === "rejected") failures.push(codeOf(answer.reason) ?? "");
    }
    return failures.every((code) => DEFINITE.includes(code)) ? "ENOTFOUND" : "EAI_AGAIN";
  }

  #ask(name: string, family: number): Promise<string[]>[] {
    return [
      ...(family === 6 ? [] : [this.client.resolve4(name)]),
      ...(family === 4 ? [] : [this.client.resolve6(name)]),
    ];
  }
}
