import { readlinkSync } from "node:fs";
import { type Finding, finding, type Verdict } from "./findings.ts";
import { statusOf, type ThreadStatus, threadsOf } from "./proc.ts";

/** Each child has two seccomp filters: the launcher's, which hides io_uring, and the allow-list. */
const OWN_FILTERS = 2;

export interface Subject {
  name: string;
  pid: number;
  /** Where its configuration says that it is chrooted. */
  root?: string;
}

/** Processes of one role share a user. Egress has that of its clients, for whom it opens Unix sockets. */
function roleOf({ name }: Subject): string {
  const [kind = "", app] = name.replace(/^egress for /, "").split(" ");
  if (kind === "app" || (kind === "egress" && app)) return `app ${app}`;
  return kind === "egress" ? "worker" : kind;
}

/** Real, effective, saved and file system ids, over all threads. */
function usersOf(pid: number): string[] {
  return [...new Set(threadsOf(pid).flatMap(({ Uid = "" }) => Uid.split("\t")))];
}

function onEveryThread(pid: number, holds: (thread: ThreadStatus) => boolean, what: string): Verdict {
  const threads = threadsOf(pid);
  const count = threads.filter(holds).length;
  return [count === threads.length, `${what} on ${count} of ${threads.length} threads`];
}

/** Checks one child of `parent` among all of the server's processes. */
export function checkConfinement(child: Subject, parent: number, everyone: readonly Subject[]): Finding[] {
  const { name, pid, root = "/" } = child;
  return [
    finding(name, "user", () => {
      const users = usersOf(pid);
      const sharer = everyone.find(
        (other) => roleOf(other) !== roleOf(child) && usersOf(other.pid).some((uid) => users.includes(uid)),
      );
      if (users.includes("0")) return [false, "root"];
      return [!sharer, `uid ${users.join(", ")}${sharer ? `, shared with ${sharer.name}` : ""}`];
    }),
    finding(name, "groups", () => {
      const threads = threadsOf(pid);
      const primary = new Set(threads.flatMap(({ Gid = "" }) => Gid.split("\t")));
      const others = new Set(threads.flatMap(({ Groups = "" }) => Groups.match(/\d+/g) ?? []));
      const detail = `gid ${[...primary].join(", ")}, and ${others.size > 0 ? `also ${[...others].join(", ")}` : "no other"}`;
      return [!primary.has("0") && others.size === 0, detail];
    }),
    finding(name, "root", () => {
      const actual = readlinkSync(`/proc/${pid}/root`);
      if (actual !== root) return [false, `${actual}, not ${root}`];
      return [true, root === "/" ? "/, as configured" : root];
    }),
    finding(name, "capabilities", () =>
      onEveryThread(
        pid,
        (thread) => [thread.CapPrm, thread.CapEff, thread.CapAmb].every((set = "") => /^0+$/.test(set)),
        "none",
      ),
    ),
    finding(name, "no_new_privs", () => onEveryThread(pid, ({ NoNewPrivs }) => NoNewPrivs === "1", "set")),
    finding(name, "seccomp", () => {
      // A container's filter, which the parent has too, does not count.
      const inherited = Number(statusOf(parent).Seccomp_filters);
      if (Number.isNaN(inherited)) throw new Error("this kernel does not count filters");
      return onEveryThread(pid, (thread) => Number(thread.Seccomp_filters) >= inherited + OWN_FILTERS, "filtering");
    }),
  ];
}
