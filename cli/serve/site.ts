// The configuration that a command line of `serve` or `init` stands for.
import { existsSync, readFileSync } from "node:fs";
import { basename, isAbsolute, join, relative, resolve } from "node:path";
import { failure } from "../../base/errors.ts";
import { isWithin } from "../../base/paths.ts";
import { parseEnvFile } from "../../settings/env-file.ts";
import type { Declaration } from "../../settings/grammar.ts";
import { cachesOf } from "./caches.ts";
import { findEntry } from "./entry.ts";
import type { SiteFlags } from "./flags.ts";
import { isFile, manifestIn, outsideLibrariesOf } from "./packages.ts";
import type { Entry } from "./start-script.ts";

export const DEFAULT_PORT = "8443";
/** What an app's $PORT is unless it is set. */
const APP_PORT = "3000";

/** A directive, or a block of them. */
export interface Line {
  words: string[];
  /** The flag or the file that an error names. */
  at?: string;
  /** In a file, the variables that override the words behind the first. */
  variables?: string[];
  comment?: string;
  block?: Line[];
}

export interface Site {
  name: string;
  entry: Entry;
  /** These three are relative to the entry's directory, where they lie in it. */
  data: string[];
  caches: string[];
  environmentFiles: string[];
  /** What it imports from outside its directory. */
  libraries: string[];
  /** Those of the app's block, but for its directory. */
  lines: Line[];
}

/** `inherited` are variables that yield to those of the start script, and `given` those that do not. */
export function describeSite(
  flags: SiteFlags,
  command: string,
  { inherited = {}, given }: { inherited?: Record<string, string>; given: Record<string, string> },
): Site {
  const entry = findEntry(flags.target, { PORT: APP_PORT, ...inherited, ...given }, command);
  const { directory, options, script, args } = entry;
  const portable = (path: string): string =>
    isAbsolute(path) && !isWithin(path, directory) ? path : relative(directory, resolve(directory, path)) || ".";
  const environmentFiles = [
    ...new Set([...(isFile(join(directory, ".env")) ? [".env"] : []), ...entry.environmentFiles.map(portable)]),
  ];
  const isInFiles = environmentFiles.some((file) => "NODE_ENV" in variablesIn(resolve(directory, file)));
  const environment = {
    ...(!isInFiles && { NODE_ENV: command === "dev" ? "development" : "production" }),
    ...inherited,
    ...entry.environment,
    ...given,
  };
  const data = [...new Set(flags.data.map(portable))];
  const caches = cachesOf(entry).filter((cache) => !data.some((top) => isWithin(`/${cache}`, resolve("/", top))));
  const libraries = outsideLibrariesOf(directory);

  const lines: Line[] = [
    { words: ["run", ...options, script, ...args, ...flags.args] },
    ...(flags.node ? [{ at: "--node", words: ["node", findProgram(flags.node)] }] : []),
    ...Object.entries(environment).map(([name, value]) => ({ at: "--env", words: ["env", name, value] })),
    ...environmentFiles.map((file) => ({ words: ["env_file", file] })),
    ...data.map((path) => ({ at: "--data", words: ["data", path] })),
    ...caches.map((path) => ({ words: ["data", path], comment: "a cache" })),
    ...libraries.map((path) => ({ words: ["unveil", path, "r"], comment: "packages that it imports" })),
    ...flags.outbound.map((peer) => ({ at: "--outbound", words: ["outbound", ...peer] })),
  ];
  return { name: nameOf(directory), entry, data, caches, environmentFiles, libraries, lines };
}

/** The whole configuration, for a server that starts in `project`. */
export function siteLines(site: Site, flags: SiteFlags, project: string): Line[] {
  const { domains, host, port, httpPort, acmeProvider, acmeCa } = flags;
  const isPublic = domains.length > 0;
  const hasServer = !isPublic || host !== undefined;
  const ifGiven = (at: string, name: string, value?: string): Line[] => (value ? [{ at, words: [name, value] }] : []);
  const directory = relative(project, site.entry.directory) || ".";
  const bind = {
    at: "--host and --port",
    words: ["bind", host ?? "127.0.0.1", port ?? (isPublic ? "443" : DEFAULT_PORT)],
    variables: ["REDOUBT_HOST", "REDOUBT_PORT"],
  };
  const domain: Line = {
    at: "--domain",
    words: ["domain", ...(isPublic ? domains : ["*"])],
    block: [
      ...(hasServer ? [{ words: ["attach", "https"] }] : []),
      ...(isPublic ? [{ at: "--domain", words: ["acme", "yes"] }] : []),
      { words: ["accesslog", "-"] },
      { words: ["compress", "yes"] },
      { words: ["proxy", "/", `app:${site.name}`] },
    ],
  };
  return [
    {
      words: ["app", site.name],
      block: [{ words: ["directory", directory], variables: directory === "." ? ["REDOUBT_APP"] : [] }, ...site.lines],
    },
    ...(hasServer ? [{ words: ["server", "https"], block: [bind] }] : []),
    domain,
    ...(hasServer ? [] : [...ifGiven("--port", "https_port", port), ...ifGiven("--http-port", "http_port", httpPort)]),
    ...ifGiven("--acme-provider", "acme_provider", acmeProvider),
    ...ifGiven("--acme-ca", "acme_ca", acmeCa),
    { words: ["http_body_max", "1g"], comment: "bodies stream to the app, which has limits of its own" },
    { words: ["http_hsts_subdomains", "no"], comment: "yes binds every name below the domain to HTTPS, for a year" },
  ];
}

/** `at` is what errors name for a line that no flag gave. */
export function declarationsOf(lines: readonly Line[], at: string): Declaration[] {
  return lines.flatMap(({ words: [name = "", ...words], block, ...line }) => [
    { at: line.at ?? at, name, words: words.map((word) => word || '""'), opensBlock: block !== undefined },
    ...(block ? [...declarationsOf(block, at), { at, name: "}", words: [], opensBlock: false }] : []),
  ]);
}

function nameOf(directory: string): string {
  const names = [basename(String(manifestIn(directory).name ?? "")), basename(directory)];
  const usable = names.map((name) => name.replace(/[^\w.-]+/g, "-").replace(/^[_.-]+|[_.-]+$/g, ""));
  return usable.find(Boolean)?.slice(0, 64) ?? "app";
}

function variablesIn(path: string): Record<string, string> {
  let bytes: Buffer;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    throw failure(`cannot read ${path}`, error);
  }
  return parseEnvFile(bytes, path);
}

/** As a shell finds it. */
function findProgram(name: string): string {
  const places = name.includes("/") ? [] : (process.env.PATH ?? "").split(":");
  return places.map((place) => resolve(place, name)).find((path) => existsSync(path)) ?? resolve(name);
}
