// Facts that follow from the settings and that several processes must agree on.

import { existsSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { App, Domain, ExportName, Role, Route, Settings, Target } from "./model.ts";

/** A file that stands in for a configuration, by exporting `configure`. */
export const APPLICATION_FILE = /\.[cm]?[jt]s$/;

/** A name for a domain that is unique in its settings. */
export function domainId(domain: Domain): string {
  return `${domain.server}/${domain.pattern}`;
}

export function tlsDomains(settings: Settings): Domain[] {
  const secure = new Set(settings.servers.filter((server) => server.tls).map((server) => server.name));
  return settings.domains.filter((domain) => secure.has(domain.server));
}

/** The names whose certificates come by ACME. Domains of one name share a certificate. */
export function acmeNames(settings: Settings): string[] {
  return [...new Set(settings.domains.filter((domain) => domain.acme).map((domain) => domain.pattern))];
}

/** Keymgr signs for ECDHE alone, so suites with RSA or pre-shared key exchange are excluded. */
const ONLY_SIGNED_ECDHE = "!kRSA:!kDHE:!PSK:!SRP:!aNULL:!eNULL";

/** The part of a tls_cipher list that can be used. OpenSSL refuses exclusions from a list of only TLS 1.3's suites. */
export function usableCiphers(ciphers: string): string {
  return ciphers.split(":").every((name) => name.startsWith("TLS_")) ? ciphers : `${ciphers}:${ONLY_SIGNED_ECDHE}`;
}

/** A log ring's records name their log by its index in this list. */
export function accessLogPaths(settings: Settings): string[] {
  return [...new Set(settings.domains.flatMap((domain) => domain.accessLog?.path ?? []))];
}

export function targetsOf<K extends Target["kind"]>(settings: Settings, kind: K): Extract<Target, { kind: K }>[] {
  return settings.domains
    .flatMap((domain) => domain.routes.map((route) => route.target))
    .filter((target): target is Extract<Target, { kind: K }> => target.kind === kind);
}

/** Declaration order, except that a longer prefix goes ahead of a shorter one that would hide it. */
export function inMatchingOrder(routes: readonly Route[]): Route[] {
  const ordered: Route[] = [];
  for (const route of routes) {
    const hides = (other: Route): boolean =>
      other.match === "prefix" && other.path !== route.path && route.path.startsWith(other.path);
    const position = route.match === "prefix" ? ordered.findIndex(hides) : -1;
    ordered.splice(position < 0 ? ordered.length : position, 0, route);
  }
  return ordered;
}

/** A route that takes GET takes HEAD too. */
export function takesMethod({ methods }: Route, method: string): boolean {
  return !methods || methods.includes(method) || (method === "HEAD" && methods.includes("GET"));
}

/** Whether a handler's name stands for a file in the assets directory. */
export function isAssetHandler({ name }: ExportName): boolean {
  return name.startsWith("asset_serve_");
}

/** What a role's relative paths start from. As in Kore, the other roles inherit the worker's. */
export function rootOf(settings: Settings, role: Role): string {
  return (settings.privsep[role].root ?? settings.privsep.worker.root)?.path ?? settings.directory;
}

/** What keymgr keeps in its store. Each of these is hidden from workers. */
export const StoreEntry = {
  accountKey: "account-key.pem",
  managed: "certificates",
  selfSigned: "self-signed",
} as const;

/**
 * Where keymgr keeps what it makes. In a root that it shares with the workers that is a folder of its own,
 * unless Kore has already left its account key in the root itself.
 */
export function keyStoreOf(settings: Settings): string {
  const root = rootOf(settings, "keymgr");
  const isOwn = settings.privsep.keymgr.root !== undefined && root !== rootOf(settings, "worker");
  return isOwn || existsSync(join(root, StoreEntry.accountKey)) ? root : join(root, ".keymgr");
}

/** The directories that the parent opens for each worker. */
export function workerDirectories(settings: Settings): string[] {
  const filemaps = targetsOf(settings, "filemap").map((target) => target.directory);
  return [...new Set(settings.http.bodyDiskOffload > 0 ? [...filemaps, settings.http.bodyDiskPath] : filemaps)];
}

export function writablePathsOfWorkers({ http, sandbox, privsep: { worker } }: Settings): string[] {
  const jail = worker.root && !worker.skipChroot ? worker.root.path : "";
  return [
    ...(http.bodyDiskOffload > 0 ? [http.bodyDiskPath] : []),
    ...(sandbox.promises.includes("tmppath") ? [jail + tmpdir()] : []),
    ...sandbox.unveiled.filter(({ access }) => access === "rw").map(({ path }) => path),
  ];
}

export function writablePathsOf({ data, sandbox }: App): string[] {
  return [...data, ...sandbox.unveiled.filter(({ access }) => access === "rw")].map(({ path }) => path);
}
