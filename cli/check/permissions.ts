// Checks that this user could open the files and ports that the server needs, without opening them.
import { lookup } from "node:dns/promises";
import { accessSync, constants, existsSync, readFileSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { causeOf, codeOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { quoted, SettingsError } from "../../settings/errors.ts";
import { type Binding, type Settings, STANDARD_OUTPUT } from "../../settings/model.ts";
import { acmeNames, keyStoreOf } from "../../settings/queries.ts";
import { statusOf } from "../audit/proc.ts";

const NET_BIND_SERVICE = 1n << 10n;

/** Each throws if it finds a problem. */
export function permissionChecks(settings: Settings): (() => unknown)[] {
  const { pidFile, logFile, http, servers, domains } = settings;
  return [
    () => pidFile && requireCreatable(pidFile, "pidfile"),
    () => logFile && requireAppendable(logFile, "logfile"),
    ...domains.map(
      ({ accessLog: file }) =>
        () =>
          file && requireAppendable(file.path, file.at),
    ),
    () => http.bodyDiskOffload > 0 && requireDirectory(http.bodyDiskPath, "http_body_disk_path"),
    () => acmeNames(settings).length > 0 && requireDirectory(keyStoreOf(settings), "keymgr's store"),
    ...servers.flatMap(({ bindings }) => bindings.map((binding) => () => requireBindable(binding))),
  ];
}

function requireWritable(path: string, through: string, at: string): void {
  try {
    accessSync(through, constants.W_OK | (through === path ? 0 : constants.X_OK));
  } catch (error) {
    // A root that cannot override permissions may still get in as the owner, which only trying would show.
    if (codeOf(error) === "EACCES" && process.geteuid?.() === 0) log.warn(`${at}: root may be unable to write ${path}`);
    else throw new SettingsError(at, `cannot write ${quoted(path)}: ${causeOf(error)}`);
  }
}

function isDirectory(path: string): boolean {
  return existsSync(path) && statSync(path).isDirectory();
}

function requireCreatable(path: string, at: string): void {
  if (isDirectory(path)) throw new SettingsError(at, `${quoted(path)} is a directory`);
  requireWritable(path, `${dirname(path)}/`, at);
}

function requireAppendable(path: string, at: string): void {
  if (path === STANDARD_OUTPUT) return;
  if (existsSync(path) && !isDirectory(path)) requireWritable(path, path, at);
  else requireCreatable(path, at);
}

function requireDirectory(path: string, at: string): void {
  if (!existsSync(path)) requireCreatable(path, at);
  else if (!isDirectory(path)) throw new SettingsError(at, `${quoted(path)} is not a directory`);
}

/** Does not check that the address is free, because a running server may hold it. */
async function requireBindable(binding: Binding): Promise<void> {
  if ("path" in binding) {
    if (!binding.path.startsWith("@")) requireCreatable(binding.path, binding.at);
    return;
  }
  const { host, port, at } = binding;
  const fail = (cause: string): never => {
    throw new SettingsError(at, `cannot listen on ${host} port ${port}: ${cause}`);
  };
  await lookup(host).catch((error) => fail(causeOf(error)));
  const firstOpenPort = Number(readFileSync("/proc/sys/net/ipv4/ip_unprivileged_port_start", "utf8"));
  const isPrivileged = (BigInt(`0x${statusOf(process.pid).CapEff}`) & NET_BIND_SERVICE) !== 0n;
  if (port > 0 && port < firstOpenPort && !isPrivileged) {
    fail(`ports below ${firstOpenPort} need root or CAP_NET_BIND_SERVICE`);
  }
}
