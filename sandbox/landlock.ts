// Translates a policy into the launcher's options for Landlock rules.
import { DNS_PORT } from "../settings/model.ts";
import type { FileGrant } from "./file-grants.ts";
import { needsDns, type Policy } from "./policy.ts";

const Right = {
  execute: 1 << 0,
  writeFile: 1 << 1,
  readFile: 1 << 2,
  list: 1 << 3,
  removeDirectory: 1 << 4,
  removeFile: 1 << 5,
  makeDirectory: 1 << 7,
  makeFile: 1 << 8,
  makeSocket: 1 << 9,
  makeFifo: 1 << 10,
  makeLink: 1 << 12,
  move: 1 << 13,
  truncate: 1 << 14,
};
const READ = Right.readFile | Right.list;
const MAKE = Right.makeDirectory | Right.makeFile | Right.makeSocket | Right.makeFifo | Right.makeLink;
const WRITE = Right.writeFile | Right.truncate | Right.removeDirectory | Right.removeFile | Right.move | MAKE;
const RIGHTS = { list: Right.list, r: READ, rx: READ | Right.execute, rw: READ | WRITE };
const FILE_RIGHTS = Right.execute | Right.writeFile | Right.readFile | Right.truncate;

const Tcp = { bind: 1, connect: 2 };
const Scope = { abstractSockets: 1, signals: 2 };

export const LANDLOCK_WITH_MOVES = 2;
export const LANDLOCK_WITH_TRUNCATION = 3;
export const LANDLOCK_WITH_PORTS = 4;
export const LANDLOCK_WITH_SCOPES = 6;

function knownFileRights(version: number): number {
  const count = version >= 5 ? 16 : version >= 3 ? 15 : version >= 2 ? 14 : 13;
  return (1 << count) - 1;
}

/** Whether the policy gives the call for every port, so that no Landlock limits it. */
export function opensPorts({ tracing, promises, rules }: Policy, syscall: "bind" | "connect"): boolean {
  return tracing || promises.includes("inet") || rules.some((rule) => rule.syscall === syscall && !rule.errno);
}

export function landlockOptions(policy: Policy, grants: readonly FileGrant[], version: number): string[] {
  const opens = (syscall: keyof typeof Tcp): boolean => opensPorts(policy, syscall);
  const files = knownFileRights(version);
  const tcp = version < LANDLOCK_WITH_PORTS ? 0 : (opens("bind") ? 0 : Tcp.bind) | (opens("connect") ? 0 : Tcp.connect);
  const scopes =
    version < LANDLOCK_WITH_SCOPES ? 0 : Scope.signals | (policy.promises.includes("unix") ? 0 : Scope.abstractSockets);

  const ports = policy.destinations.flatMap((destination) => ("port" in destination ? destination.port : []));
  if (policy.promises.includes("dns") || policy.destinations.some(needsDns)) ports.push(DNS_PORT);

  return [
    ["--landlock", files, tcp, scopes],
    ...grants.map(({ path, access, stats }) => [
      "--path",
      RIGHTS[access] & files & (stats.isDirectory() ? -1 : FILE_RIGHTS),
      path,
    ]),
    // Only the launcher can say which directory that is.
    policy.runtime ? ["--path", READ, "/proc/self/"] : [],
    ...(tcp & Tcp.connect ? ports.map((port) => ["--port", Tcp.connect, port]) : []),
  ]
    .flat()
    .map(String);
}
