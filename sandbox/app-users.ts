// Gives each app a user of its own, with no entry in /etc/passwd and nothing stored.
import { hash } from "node:crypto";
import { readFileSync, statSync } from "node:fs";
import type { App } from "../settings/model.ts";
import { configuredUser, type User } from "./users.ts";

interface Range {
  first: number;
  count: number;
}

/** Both are left unassigned by distributions. The narrow one is for user namespaces with 65,536 ids. */
const WIDE: Range = { first: 0x7100_0000, count: 0x100_0000 };
const NARROW: Range = { first: 60_720, count: 464 };

function isMapped({ first, count }: Range): boolean {
  const rows = readFileSync("/proc/self/uid_map", "utf8").matchAll(/^\s*(\d+)\s+\d+\s+(\d+)/gm);
  return rows.some(([, start, length]) => Number(start) <= first && first + count <= Number(start) + Number(length));
}

/** Whether this is an id that apps are given. */
export function isAppUid(uid: number): boolean {
  return [WIDE, NARROW].some(({ first, count }) => uid >= first && uid < first + count);
}

function ownerOfData({ data }: App): number | undefined {
  const owners = data.flatMap(({ path }) => {
    try {
      return statSync(path).uid;
    } catch {
      return [];
    }
  });
  return owners.find(isAppUid);
}

/** By name. An id follows from the app's name, unless its data already has one, which it then keeps. */
export function usersOfApps(apps: readonly App[]): Map<string, User> {
  const users = new Map<string, User>();
  const isTaken = (uid: number): boolean => users.values().some((user) => user.uid === uid);
  const assign = (choose: (app: App) => User | undefined): void => {
    for (const app of apps.toSorted((a, b) => (a.name < b.name ? -1 : 1))) {
      const user = users.get(app.name) ?? choose(app);
      if (user) users.set(app.name, user);
    }
  };
  const { first, count } = isMapped(WIDE) ? WIDE : NARROW;

  assign(configuredUser);
  assign((app) => {
    const uid = ownerOfData(app);
    return uid === undefined || isTaken(uid) ? undefined : { uid, gid: uid };
  });
  assign(({ name }) => {
    const start = hash("sha256", name, "buffer").readUInt32BE();
    for (let step = 0; step < count; step++) {
      const uid = first + ((start + step) % count);
      if (!isTaken(uid)) return { uid, gid: uid };
    }
    throw new Error(`there is no user id left for app ${name}; give it one with runas`);
  });
  return users;
}
