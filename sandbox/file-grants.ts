// Works out the paths that Landlock is told about. It can only allow, so a directory with a secret
// beneath it is granted entry by entry.
import { lstatSync, readdirSync, readFileSync, type Stats, statSync } from "node:fs";
import { join } from "node:path";
import { isWithinAny, realPathOf } from "../base/paths.ts";
import { built, installationRoot } from "../native/installation.ts";
import { realPathWithin } from "../settings/links.ts";
import { libraryDirectoriesOf } from "./code-directories.ts";
import type { PathGrant, Policy } from "./policy.ts";
import { Secrets } from "./secrets.ts";

const LIBRARIES = ["/lib", "/lib64", "/usr/lib", "/usr/lib64", "/usr/local/lib"];
const PROGRAMS = ["/bin", "/sbin", "/usr/bin", "/usr/sbin", "/usr/libexec", "/usr/local/bin"];
const SYSTEM_FACTS = [
  ...["/etc/ld.so.cache", "/etc/localtime", "/etc/timezone", "/usr/share/zoneinfo"],
  ...["/etc/hosts", "/etc/resolv.conf", "/etc/nsswitch.conf", "/etc/host.conf", "/etc/gai.conf", "/etc/services"],
  ...["/etc/ssl/certs", "/etc/ssl/openssl.cnf", "/usr/share/ca-certificates", "/etc/pki/ca-trust"],
  ...["/sys/devices/system/cpu", "/sys/fs/cgroup", "/dev/null", "/dev/urandom"],
];
/** What programs that draw text, format for a locale or ask about their machine read. */
const APP_FACTS = [
  ...["/etc/fonts", "/usr/share/fonts", "/usr/local/share/fonts", "/usr/share/fontconfig", "/var/cache/fontconfig"],
  ...["/usr/share/locale", "/usr/share/icu", "/usr/share/nodejs", "/etc/os-release", "/etc/mime.types", "/dev/random"],
  // Packages with prebuilt addons read this script to tell glibc from musl.
  "/usr/bin/ldd",
  ...["cpuinfo", "stat", "meminfo", "loadavg", "uptime", "version"].map((name) => `/proc/${name}`),
];

export interface FileGrant {
  path: string;
  /** "list" shows a directory's names and nothing more. */
  access: PathGrant["access"] | "list";
  stats: Stats;
}

/** The runtime and the libraries that it has loaded here, wherever this system keeps them. */
function runtimeFiles(runtime: string): string[] {
  const libraries = readFileSync("/proc/self/maps", "utf8").match(/\/.*\.so(\.[\d.]+)?$/gm) ?? [];
  return [runtime, ...new Set(libraries)];
}

export function grantsOf(policy: Policy): PathGrant[] {
  const each = (access: PathGrant["access"], paths: string[]): PathGrant[] => paths.map((path) => ({ path, access }));
  const executes =
    policy.promises.includes("exec") || policy.rules.some((rule) => rule.syscall === "execve" && !rule.errno);
  return [
    ...each("rx", runtimeFiles(policy.runtime ?? process.execPath)),
    // Landlock itself keeps the memory, environment and descriptors of other processes closed.
    ...each("r", policy.runtime ? APP_FACTS : ["/proc"]),
    ...each("r", [built(), join(installationRoot, "package.json"), ...libraryDirectoriesOf(installationRoot)]),
    ...each("r", [...LIBRARIES, ...SYSTEM_FACTS, ...[process.env.NODE_EXTRA_CA_CERTS ?? []].flat()]),
    ...policy.paths,
    ...(executes ? each("rx", [...LIBRARIES, ...PROGRAMS, ...policy.paths.map(({ path }) => path)]) : []),
    ...(policy.isLearning ? each("rx", [...LIBRARIES, ...PROGRAMS]) : []),
    ...(executes || policy.runtime ? each("rw", ["/dev/null"]) : []),
    ...(policy.promises.includes("getpw") ? each("r", ["/etc/passwd", "/etc/group"]) : []),
  ];
}

export class FileGrants {
  readonly entries: FileGrant[] = [];
  /** Directories to be written in that had to be split, so that nothing new can be made directly in them. */
  readonly splitWritable: string[] = [];
  readonly secrets: Secrets;
  readonly #readableDirectories = new Set<string>();
  /** By device and inode, because a rule for a file follows it to another name. */
  readonly #readableFiles = new Set<string>();

  constructor(policy: Policy) {
    this.secrets = new Secrets(policy.secrets, policy.hidden);
    for (const { path, access } of grantsOf(policy)) {
      const real = realPathWithin(path, policy.writableByChildren ?? []);
      this.#add(real, access, real);
    }
    if (policy.isLearning) this.entries.push({ path: "/", access: "list", stats: statSync("/") });
  }

  /** Whether a process that was launched with these grants can read what is at `path` now. */
  exposes(path: string): boolean {
    const real = realPathOf(path);
    const file = attempt(() => statSync(real));
    return (
      isWithinAny(real, this.#readableDirectories) || (file !== undefined && this.#readableFiles.has(inodeOf(file)))
    );
  }

  #add(path: string, access: PathGrant["access"], granted: string): void {
    if (this.secrets.hides(path, granted)) return;
    const stats = attempt(() => lstatSync(path));
    // What a link leads to is granted, or not, under its own name.
    if (!stats || stats.isSymbolicLink()) return;
    if (!stats.isDirectory() || !this.secrets.liesBeneath(path)) {
      this.entries.push({ path, access, stats });
      if (stats.isDirectory()) this.#readableDirectories.add(path);
      else this.#readableFiles.add(inodeOf(stats));
      return;
    }
    this.entries.push({ path, access: "list", stats });
    if (access === "rw") this.splitWritable.push(path);
    for (const name of attempt(() => readdirSync(path)) ?? []) this.#add(join(path, name), access, granted);
  }
}

function inodeOf({ dev, ino }: Stats): string {
  return `${dev} ${ino}`;
}

/** A path that cannot be examined is not granted. */
function attempt<T>(look: () => T): T | undefined {
  try {
    return look();
  } catch {
    return undefined;
  }
}
