import { readdirSync, readFileSync } from "node:fs";
import type { Policy } from "../../sandbox/policy.ts";

/** A process can fork between being listed and being killed, so the list is read again, up to this often. */
const MAX_ROUNDS = 16;

/** Kills a child's descendants. All are in its session, because the sandbox denies setsid. */
export function killDescendants(leader: number, policy: Policy): void {
  const mayMakeGroups = policy.promises.includes("proc") || policy.runtime !== undefined;
  const killed = new Set<number>();
  for (let round = 0; round < MAX_ROUNDS; round++) {
    const groups = (mayMakeGroups ? groupsOf(leader) : new Set([leader])).difference(killed);
    if (groups.size === 0) return;
    for (const group of groups) {
      killed.add(group);
      try {
        process.kill(-group, "SIGKILL");
      } catch {
        // It has ended by itself.
      }
    }
  }
}

function groupsOf(session: number): Set<number> {
  return new Set([session, ...membersOf(session).map(({ group }) => group)]);
}

/** The processes of the session that a child leads, itself included. */
export function membersOf(session: number): { pid: number; group: number }[] {
  return readdirSync("/proc")
    .filter((name) => /^\d+$/.test(name))
    .flatMap((pid) => {
      try {
        const status = readFileSync(`/proc/${pid}/stat`, "latin1");
        const [_state, _parent, group, itsSession] = status.slice(status.lastIndexOf(")") + 2).split(" ");
        return Number(itsSession) === session ? { pid: Number(pid), group: Number(group) } : [];
      } catch {
        // It has ended since the listing.
        return [];
      }
    });
}
