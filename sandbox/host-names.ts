// The C library needs /etc/hosts and /etc/resolv.conf. A jail has neither, and Landlock grants a file, not its name,
// so one that is replaced by rename is closed to every running child. Look-ups then go to a resolver of our own,
// which the parent keeps supplied with both.
import dns from "node:dns";
import fs from "node:fs";
import { codeOf } from "../base/errors.ts";
import { replaceLookup, replaceNameServers } from "./dns.compat.ts";
import { HostResolver, type ResolverFiles } from "./resolver.ts";

/** Taken before a worker wraps it, since a denial here is expected and must not be logged. */
const { readFileSync } = fs;

export const RESOLVER_PATHS: ResolverFiles = { hosts: "/etc/hosts", resolvConf: "/etc/resolv.conf" };

/** A file that fails with one of these codes counts as empty. */
export function readResolverFiles(tolerated: readonly string[] = ["ENOENT", "EACCES"]): ResolverFiles {
  const read = (path: string): string => {
    try {
      return readFileSync(path, "utf8");
    } catch (error) {
      if (tolerated.includes(codeOf(error) ?? "")) return "";
      throw error;
    }
  };
  return { hosts: read(RESOLVER_PATHS.hosts), resolvConf: read(RESOLVER_PATHS.resolvConf) };
}

function canReadResolverFiles(): boolean {
  try {
    readResolverFiles(["ENOENT"]);
    return true;
  } catch {
    return false;
  }
}

class HostNames {
  /** Both are unset while the C library does the work. */
  #files?: ResolverFiles;
  #resolver?: HostResolver;
  /** The name servers last given to `dns.resolve`, to tell whether the application has set its own. */
  #defaultServers?: string;
  #hasEgress = false;
  readonly #followers = new Set<(files: ResolverFiles) => void>();

  /** Call before any chroot, and before the application loads. An egress process does all the work, if there is one. */
  prepare(isJailed: boolean, hasEgress: boolean): void {
    this.#hasEgress = hasEgress;
    this.#defaultServers ??= String(dns.getServers());
    if (isJailed && !hasEgress && !this.#files) this.use(readResolverFiles());
  }

  /** Takes the files as the parent reads them now. */
  update(files: ResolverFiles): void {
    if (!this.#hasEgress && (this.#files || !canReadResolverFiles())) this.use(files);
  }

  use(files: ResolverFiles): void {
    if (!this.#files) replaceLookup((hostname, options) => (this.#resolver as HostResolver).lookUp(hostname, options));
    this.#files = files;
    this.#resolver = new HostResolver(files);
    for (const follower of this.#followers) follower(files);
    if (this.#defaultServers !== undefined && this.#defaultServers !== String(dns.getServers())) return;
    replaceNameServers(this.#resolver.nameServers);
    this.#defaultServers = String(dns.getServers());
  }

  /** For threads, each of which has a `node:dns` of its own. Returns a function that ends the calls. */
  follow(follower: (files: ResolverFiles) => void): () => void {
    if (this.#files) follower(this.#files);
    this.#followers.add(follower);
    return () => this.#followers.delete(follower);
  }
}

export const hostNames: HostNames = new HostNames();
