import type { Domain } from "../../../settings/model.ts";
import { compileRegex, type Regex } from "../../../settings/regex.ts";
import type { ClientConnection } from "../core/client-connection.ts";

/** A shell glob in which "*" spans dots. */
function globMatcher(pattern: string): (host: string) => boolean {
  if (/^\*[^*?[]*$/.test(pattern)) {
    const suffix = pattern.slice(1);
    return (host) => host.endsWith(suffix);
  }
  const source = pattern.replace(/\[!?[^\]]+\]|\W/g, (part) => {
    if (part.length > 1) return part.replace("[!", "[^");
    return part === "*" ? ".*" : part === "?" ? "." : `\\${part}`;
  });
  const regex: Regex = compileRegex(`^${source}$`);
  return (host) => regex.test(host);
}

/** One server's domains. The first whose pattern matches wins; an exact name has no priority. */
export class DomainTable {
  readonly #domains: readonly Domain[];
  readonly #byName = new Map<string, Domain>();
  readonly #globs: { domain: Domain; matches: (host: string) => boolean }[] = [];
  /** A cache on the hot path: consecutive requests usually name the same host. */
  #last?: { host: string; domain: Domain | undefined };

  constructor(domains: readonly Domain[]) {
    this.#domains = domains;
    for (const domain of domains) {
      if (/[*?[]/.test(domain.pattern)) this.#globs.push({ domain, matches: globMatcher(domain.pattern) });
      else this.#byName.set(domain.pattern, this.#search(domain.pattern) ?? domain);
    }
  }

  /** Takes a name in lower case. */
  find(host: string): Domain | undefined {
    if (host !== this.#last?.host) this.#last = { host, domain: this.#search(host) };
    return this.#last.domain;
  }

  /** For a client that names no host: the domain that matches the address it dialled, or else the first. */
  fallback(connection: ClientConnection): Domain | undefined {
    return this.find(connection.local?.address ?? "") ?? this.#domains[0];
  }

  #search(host: string): Domain | undefined {
    return this.#byName.get(host) ?? this.#globs.find(({ matches }) => matches(host))?.domain;
  }
}
