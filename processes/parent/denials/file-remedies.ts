// Works out why a child could not use a path, and what would let it.
import { existsSync, readdirSync, statSync } from "node:fs";
import { basename, dirname, relative } from "node:path";
import { isWithin, realPathOf } from "../../../base/paths.ts";
import { shellWord } from "../../../base/shell.ts";
import { grantsOf } from "../../../sandbox/file-grants.ts";
import type { Plan } from "../../../sandbox/plan.ts";
import type { PathGrant } from "../../../sandbox/policy.ts";
import { Secrets } from "../../../sandbox/secrets.ts";
import { ENTER, permits, READ, WRITE } from "../../../sandbox/users.ts";
import { quoted } from "../../../settings/errors.ts";
import type { Denial } from "./denials.ts";
import { configurationWord } from "./lines.ts";

/** Runtimes and libraries look at these as a matter of course, and do without. */
const PROBED = /^\/(proc|sys|dev)(\/|$)|\/(package|[jt]sconfig)\.json$/;

/** Takes real paths, as seen from outside any jail. */
export class FileRemedies {
  readonly #plan: Plan;
  readonly #secrets: Secrets;
  readonly #grants: PathGrant[];

  constructor(plan: Plan) {
    const { policy } = plan;
    this.#plan = plan;
    this.#secrets = new Secrets(policy.secrets, policy.hidden);
    this.#grants = grantsOf({ ...policy, isLearning: false }).map(({ path, access }) => ({
      path: realPathOf(path),
      access,
    }));
  }

  /** Whether no line could ever open it. */
  isHidden(path: string): boolean {
    const granted = this.#grants.filter((grant) => isWithin(path, grant.path)).map((grant) => grant.path);
    return (granted.length > 0 ? granted : ["/"]).every((top) => this.#secrets.hides(path, top));
  }

  holdsHidden(path: string): boolean {
    return this.#secrets.liesBeneath(path);
  }

  isGranted(path: string, access?: "rw"): boolean {
    return this.#grants.some((grant) => isWithin(path, grant.path) && (!access || grant.access === access));
  }

  forReading(path: string): Denial | undefined {
    const what = `reading ${quoted(path)}`;
    if (this.isHidden(path)) return { what, note: HIDDEN };
    // One package leads to the next, as where a workspace keeps them above the app.
    const [packages] = /^.*?\/node_modules(?=\/)/.exec(path) ?? [];
    if (PROBED.test(path) && !packages) return undefined;
    const note = this.#ownership(path, READ);
    if (this.isGranted(path)) return { what, note: note ?? "it is newer than the sandbox; reload" };
    return { what, line: `unveil ${this.#word(packages ?? path)} r`, note };
  }

  /** `directory` is the one that would have to be writable: the path's own, or the path if that is being made. */
  forWriting(path: string, directory: string, isReadOnly: boolean): Denial | undefined {
    const what = `writing ${quoted(path)}`;
    if (this.isHidden(path)) return { what, note: HIDDEN };
    if (/^\/(proc|sys|dev\/tty)/.test(path)) return undefined;
    const mount = isReadOnly ? `its file system is read-only; mount a volume at ${directory}` : undefined;
    if (this.isGranted(path, "rw")) {
      const split = this.holdsHidden(directory)
        ? `a key lies beneath ${directory}; use a directory without one`
        : undefined;
      return { what, note: mount ?? this.#ownership(existsSync(path) ? path : dirname(path), WRITE) ?? split };
    }
    if (this.holdsHidden(directory)) {
      const note = `${directory} holds keys or the server's own files; have it write in a directory beneath, and add that as data`;
      return { what, note };
    }
    const top = this.#plan.directory;
    // `data` makes a directory, or takes over one that is the application's own or empty.
    const isOurs = !existsSync(directory) || (directory !== top && isWithin(directory, top)) || isEmpty(directory);
    if (isOurs) return { what, line: `data ${this.#word(directory)}`, note: mount };
    if (directory === top && this.#plan.application?.remedies === "flags") {
      const risk = `that lets it rewrite its own code, which a link from ${basename(path)} into a data directory avoids`;
      return { what, line: "data .", note: [this.#ownership(top, WRITE) ?? [], risk].flat().join("; ") };
    }
    return { what, line: `unveil ${this.#word(directory)} rw`, note: mount ?? this.#ownership(directory, WRITE) };
  }

  forStarting(program: string): Denial | undefined {
    const { runtime } = this.#plan.policy;
    if (runtime && (program === basename(runtime) || realPathOf(program) === runtime)) return undefined;
    const what = `starting ${quoted(program)}`;
    if (!this.#plan.policy.promises.includes("exec"))
      return { what, line: runtime ? "pledge exec" : "pledge proc exec" };
    const isElsewhere = program.startsWith("/") && !this.isGranted(realPathOf(program));
    return isElsewhere ? { what, line: `unveil ${this.#word(realPathOf(program))} r` } : undefined;
  }

  /** Says so if a file's owner and mode stand in the way, whatever the sandbox allows. */
  #ownership(path: string, access: number): string | undefined {
    const uid = this.#plan.user?.uid ?? process.getuid?.() ?? 0;
    const user = this.#plan.user ?? { uid, gid: process.getgid?.() ?? 0 };
    // An app gets past the directories above what it is granted.
    const isPassed = (step: string): boolean => this.#plan.policy.runtime !== undefined && !this.isGranted(step);
    for (let step = path; step !== "/"; step = dirname(step)) {
      const stats = statSync(step, { throwIfNoEntry: false });
      if (!stats || (step !== path && isPassed(step)) || permits(user, stats, step === path ? access : ENTER)) continue;
      const mode = (stats.mode & 0o777).toString(8);
      const [who, word] = [stats.uid === uid ? "u" : "o", shellWord(step)];
      const write = stats.uid === uid ? `chmod u+w ${word}` : `chown ${uid} ${word}`;
      const command = step !== path ? `chmod ${who}+x ${word}` : access === READ ? `chmod ${who}+rX ${word}` : write;
      return `${step} belongs to user ${stats.uid} with mode ${mode}, and this is user ${uid}, so run: ${command}`;
    }
    return undefined;
  }

  #word(path: string): string {
    const top = this.#plan.directory;
    return configurationWord(isWithin(path, top) ? relative(top, path) || "." : path);
  }
}

const HIDDEN = "it holds a key, or is the server's or another app's, and no line allows it";

function isEmpty(directory: string): boolean {
  try {
    return readdirSync(directory).length === 0;
  } catch {
    return false;
  }
}
