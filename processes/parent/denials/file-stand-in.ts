// Under `learn` the sandbox stays as it is, and the parent does for an application what it was denied. So keys stay
// out of reach even then. Each method gives undefined if it will not, or cannot.
import {
  closeSync,
  constants,
  fstatSync,
  lchownSync,
  lstatSync,
  mkdirSync,
  openSync,
  readlinkSync,
  renameSync,
  rmdirSync,
  unlinkSync,
} from "node:fs";
import { basename, dirname, join } from "node:path";
import { isWithin, O_PATH } from "../../../base/paths.ts";
import type { BrokerReply } from "../../../ipc/broker.ts";
import type { Plan } from "../../../sandbox/plan.ts";
import { asUser } from "../../../sandbox/users.ts";
import type { FileRemedies } from "./file-remedies.ts";

export class FileStandIn {
  readonly #plan: Plan;
  readonly #remedies: FileRemedies;
  readonly #made = new Set<string>();

  constructor(plan: Plan, remedies: FileRemedies) {
    this.#plan = plan;
    this.#remedies = remedies;
  }

  /** Whether the application made it, or a directory above it. */
  hasMade(path: string): boolean {
    return this.#made.values().some((made) => isWithin(path, made));
  }

  open(path: string, flags: number, mode: number): BrokerReply | undefined {
    return this.#at(path, (pinned) => {
      const isNew = !lstatSync(pinned, { throwIfNoEntry: false });
      const fd = openSync(pinned, flags | constants.O_NOFOLLOW | constants.O_NONBLOCK, mode);
      // A directory's descriptor would lead out of a jail.
      if (!fstatSync(fd).isFile()) return void closeSync(fd);
      if (isNew) this.#adopt(path, pinned);
      return { result: 0, socket: fd };
    });
  }

  makeDirectory(path: string, mode: number): BrokerReply | undefined {
    return this.#at(path, (pinned) => {
      mkdirSync(pinned, { mode });
      this.#adopt(path, pinned);
      return { result: 0 };
    });
  }

  remove(path: string): BrokerReply | undefined {
    return this.#at(path, (pinned) => {
      (lstatSync(pinned).isDirectory() ? rmdirSync : unlinkSync)(pinned);
      return { result: 0 };
    });
  }

  rename(from: string, to: string): BrokerReply | undefined {
    return this.#pin(from, (source) =>
      this.#pin(to, (target) =>
        this.#acting([from, to], () => {
          renameSync(source, target);
          return { result: 0 };
        }),
      ),
    );
  }

  #adopt(path: string, pinned: string): void {
    const { user } = this.#plan;
    this.#made.add(path);
    if (user) lchownSync(pinned, user.uid, user.gid);
  }

  #at(path: string, action: (pinned: string) => BrokerReply | undefined): BrokerReply | undefined {
    return this.#pin(path, (pinned) => this.#acting([path], () => action(pinned)));
  }

  /** Outside the application's own directory, which `data` could give it, its user's permissions count. */
  #acting<T>(paths: string[], action: () => T): T {
    const { user, directory, policy } = this.#plan;
    const isOwn = (path: string): boolean =>
      policy.paths.some((grant) => isWithin(path, grant.path) && (grant.access === "rw" || isWithin(path, directory)));
    return user && !paths.every(isOwn) ? asUser(user, action) : action();
  }

  /** The path is judged by where its directory really is, so no link or rename can swap it. */
  #pin(path: string, action: (pinned: string) => BrokerReply | undefined): BrokerReply | undefined {
    let pin: number | undefined;
    try {
      pin = openSync(dirname(path), O_PATH | constants.O_DIRECTORY);
      const real = join(readlinkSync(`/proc/self/fd/${pin}`), basename(path));
      const isForbidden =
        /^\/(proc|sys|dev)(\/|$)/.test(real) || this.#remedies.isHidden(real) || this.#remedies.holdsHidden(real);
      return real !== path || isForbidden ? undefined : action(`/proc/self/fd/${pin}/${basename(path)}`);
    } catch (error) {
      const { errno } = error as NodeJS.ErrnoException;
      return errno === undefined ? undefined : { result: errno };
    } finally {
      if (pin !== undefined) closeSync(pin);
    }
  }
}
