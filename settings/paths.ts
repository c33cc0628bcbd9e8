// Makes every path in the settings absolute, by Kore's rules.
import { existsSync, statSync } from "node:fs";
import { dirname, isAbsolute, join, resolve } from "node:path";
import { causeOf } from "../base/errors.ts";
import { isWithin, realPathOf } from "../base/paths.ts";
import { parseConninfo } from "./conninfo.ts";
import { quoted, SettingsError } from "./errors.ts";
import { realPathWithin } from "./links.ts";
import { type App, type LocatedPath, type Role, type Settings, STANDARD_OUTPUT } from "./model.ts";
import { rootOf, writablePathsOf, writablePathsOfWorkers } from "./queries.ts";

export function resolvePaths(settings: Settings): void {
  const fromStart = (path: string): string => resolve(settings.directory, path);
  const logFromStart = (path: string): string => (path === STANDARD_OUTPUT ? path : fromStart(path));
  for (const { root } of Object.values(settings.privsep)) {
    if (root) root.path = existing(fromStart(root.path), root.at, [], "directory");
  }
  const writable = writableDirectoriesOf(settings);
  for (const module of settings.modules) module.path = existing(fromStart(module.path), module.at, writable, "file");
  for (const file of settings.environmentFiles) file.path = fromStart(file.path);
  settings.pidFile &&= fromStart(settings.pidFile);
  settings.logFile &&= logFromStart(settings.logFile);
  settings.files.assets = fromStart(settings.files.assets);
  for (const binding of settings.servers.flatMap((server) => server.bindings)) {
    if ("path" in binding && !binding.path.startsWith("@")) binding.path = fromStart(binding.path);
  }
  for (const ca of [settings.acme.ca, settings.proxy.ca]) if (ca) ca.path = fromStart(ca.path);
  for (const { accessLog } of settings.domains) if (accessLog) accessLog.path = logFromStart(accessLog.path);

  const place = (role: Role, file: LocatedPath | undefined): void => {
    if (file) file.path = underRoot(settings, role, file.path);
  };
  for (const file of [settings.acme.externalAccount?.secretFile, settings.acme.dnsKey]) place("keymgr", file);
  for (const domain of settings.domains) {
    for (const file of [domain.certFile, domain.keyFile, domain.clientVerify?.crl]) place("keymgr", file);
    for (const file of [domain.clientVerify?.ca, ...(domain.errorPages ?? [])]) place("worker", file);
    for (const { target, at } of domain.routes) {
      if (target.kind !== "filemap") continue;
      target.directory = forWorkers(settings, target.directory, at, writable, "directory");
      if (target.fallback) existing(join(target.directory, target.fallback.name), target.fallback.at, [], "file");
    }
  }
  for (const passwords of settings.basicAuths) passwords.path = fromStart(passwords.path);
  for (const database of settings.pgsql.databases) {
    const { rootCertFile } = parseConninfo(database.conninfo);
    if (rootCertFile) database.ca = { path: underRoot(settings, "worker", rootCertFile), at: database.at };
  }
  for (const entry of settings.sandbox.unveiled) {
    entry.path = forWorkers(settings, entry.path, entry.at, writable, entry.isData ? "data" : undefined);
  }
  settings.http.bodyDiskPath = underRoot(settings, "worker", settings.http.bodyDiskPath);
  for (const secret of settings.secrets.entries) secret.path = fromStart(secret.path);
  for (const app of settings.apps) resolveAppPaths(app, settings.directory, writable);

  const sockets = settings.servers.flatMap(({ bindings }) =>
    bindings.flatMap((each) => ("path" in each ? each.path : [])),
  );
  for (const path of [settings.pidFile ?? [], sockets].flat().filter(isAbsolute))
    realPathWithin(dirname(path), writable);
}

/**
 * The real paths beneath which a child may write, before or after `resolvePaths`. It leaves out one of the workers'
 * that holds the whole project: its links are the operator's, and the workers could as well change the configuration.
 */
export function writableDirectoriesOf(settings: Settings): string[] {
  const { directory: start, apps } = settings;
  const ofWorkers = writablePathsOfWorkers(settings).map((path) => realPathOf(underRoot(settings, "worker", path)));
  const ofApps = apps.flatMap((app) =>
    writablePathsOf(app).map((path) => realPathOf(resolve(realPathOf(resolve(start, app.directory.path)), path))),
  );
  return [...ofWorkers.filter((top) => !isWithin(start, top)), ...ofApps];
}

function resolveAppPaths(app: App, start: string, writable: readonly string[]): void {
  const { directory, node, environmentFiles, data, sandbox } = app;
  directory.path = existing(resolve(start, directory.path), directory.at, writable, "directory");
  for (const entry of [
    ...environmentFiles,
    ...app.secrets.entries,
    ...data,
    ...sandbox.unveiled,
    ...(node ? [node] : []),
  ]) {
    entry.path = resolve(directory.path, entry.path);
  }
  // Beneath what it may write, the app could put a link to anything in a granted path's place.
  const own = writablePathsOf(app);
  const isCovered = ({ path }: LocatedPath): boolean => own.some((top) => path !== top && isWithin(path, top));
  app.data = data.filter((entry) => !isCovered(entry));
  sandbox.unveiled = sandbox.unveiled.filter((entry) => !isCovered(entry));
  if (node && isCovered(node))
    throw new SettingsError(node.at, "node: the app could replace it; keep it out of its data");
  if (node) node.path = existing(node.path, node.at, writable, "file");
  for (const entry of sandbox.unveiled) entry.path = existing(entry.path, entry.at, writable);
  for (const { path, at } of app.data) realPathAt(path, at, writable);
}

/** Kore reads an absolute path from inside the jail. Here it may also be given as seen from outside. */
function underRoot(settings: Settings, role: Role, path: string): string {
  if (!isAbsolute(path)) return resolve(rootOf(settings, role), path);
  const inside = join(rootOf(settings, role), path);
  const hasRoot = (settings.privsep[role].root ?? settings.privsep.worker.root) !== undefined;
  return resolve(hasRoot && existsSync(inside) ? inside : path);
}

/** A path that workers open themselves, and so must be able to reach. */
function forWorkers(
  settings: Settings,
  written: string,
  at: string,
  writable: readonly string[],
  kind?: "directory" | "data",
): string {
  const placed = underRoot(settings, "worker", written);
  const path = kind === "data" ? realPathAt(placed, at, writable) : existing(placed, at, writable, kind);
  const { root, skipChroot } = settings.privsep.worker;
  if (root && !skipChroot && !isWithin(path, root.path)) {
    throw new SettingsError(at, `${quoted(written)} lies outside the workers' root, ${root.path}; move it there`);
  }
  return path;
}

function existing(path: string, at: string, writable: readonly string[], kind?: "file" | "directory"): string {
  const real = realPathAt(path, at, writable);
  let isDirectory: boolean;
  try {
    isDirectory = statSync(path).isDirectory();
  } catch (error) {
    throw new SettingsError(at, `cannot use ${quoted(path)}: ${causeOf(error)}`);
  }
  if (kind && isDirectory !== (kind === "directory")) throw new SettingsError(at, `${quoted(path)} is not a ${kind}`);
  return real;
}

function realPathAt(path: string, at: string, writable: readonly string[]): string {
  try {
    return realPathWithin(path, writable);
  } catch (error) {
    throw new SettingsError(at, `cannot use ${quoted(path)}: ${causeOf(error)}`);
  }
}
