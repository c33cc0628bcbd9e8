import { readFileSync, type Stats, statSync } from "node:fs";
import { quoted, SettingsError } from "../settings/errors.ts";
import type { Privsep, Role, Settings } from "../settings/model.ts";
import { keyStoreOf, StoreEntry } from "../settings/queries.ts";

export interface User {
  uid: number;
  gid: number;
}

/** From a range that distributions leave unassigned. */
const DEFAULT_IDS = { worker: 65001, keymgr: 65002, acme: 65003, cluster: 65004 };

export const READ = 4;
export const WRITE = 2;
export const ENTER = 1;

function lookUp(name: string): User | undefined {
  const entries = readFileSync("/etc/passwd", "utf8")
    .split("\n")
    .map((line) => line.split(":"));
  const [, uid, gid] = /^(\d+)(?::(\d+))?$/.exec(name) ?? [];
  const entry = entries.find((fields) => (uid ? fields[2] === uid : fields[0] === name));
  if (uid) return { uid: Number(uid), gid: Number(gid ?? entry?.[3] ?? uid) };
  return entry && { uid: Number(entry[2]), gid: Number(entry[3]) };
}

/** The user that a `runas` line names, if there is such a line. */
export function configuredUser({ runas }: Pick<Privsep, "runas">): User | undefined {
  const user = runas && lookUp(runas.user);
  if (runas && !user) {
    throw new SettingsError(
      runas.at,
      `runas: there is no user ${quoted(runas.user)}; create it with useradd --system, or give a number`,
    );
  }
  return user;
}

/** The user that a role's processes become. Unless told otherwise, no two roles share one. */
export function userOf(settings: Settings, role: Role): User {
  return (
    configuredUser(settings.privsep[role]) ??
    (role === "keymgr" ? ownerOfKoreStore(settings) : undefined) ??
    defaultUser(role)
  );
}

export function defaultUser(role: keyof typeof DEFAULT_IDS): User {
  return lookUp(`redoubt-${role}`) ?? { uid: DEFAULT_IDS[role], gid: DEFAULT_IDS[role] };
}

/** Whether a file's mode gives a child that access. Without a user, the child has the parent's. */
export function permits(user: User | undefined, { uid, gid, mode }: Stats, access: number): boolean {
  return !user || ((mode >> (uid === user.uid ? 6 : gid === user.gid ? 3 : 0)) & access) !== 0;
}

/** Kore's keymgr inherits the workers' user, and only that user can read what it stored. */
function ownerOfKoreStore(settings: Settings): User | undefined {
  const worker = configuredUser(settings.privsep.worker);
  try {
    return statSync(`${keyStoreOf(settings)}/${StoreEntry.accountKey}`).uid === worker?.uid ? worker : undefined;
  } catch {
    return undefined;
  }
}

/** Runs with another user's file permissions, if one is given. A root without CAP_DAC_OVERRIDE cannot open their files otherwise. */
export function asUser<T>(user: User | undefined, action: () => T): T {
  if (!user) return action();
  const gid = process.getegid?.() ?? 0;
  process.setegid?.(user.gid);
  try {
    process.seteuid?.(user.uid);
    return action();
  } finally {
    process.seteuid?.(0);
    process.setegid?.(gid);
  }
}
