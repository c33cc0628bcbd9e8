import { messageOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { withTimeout } from "../../base/timing.ts";
import { ChannelClosed } from "../../ipc/channel.ts";
import { shortVersion } from "../../ipc/cluster/manifest.ts";
import type { Answer } from "../../ipc/messages.ts";
import type { Member } from "./member.ts";

/** Each cause has to fit in a frame to the parent, and on the operator's screen. */
const MAX_CAUSE = 4096;

/** Has the minions try a version, one at a time. They keep it only if the front then offers it. */
export class Rollout {
  readonly #version: string;
  /** For each minion. */
  readonly #timeout: number;
  readonly #members: ReadonlySet<Member>;
  readonly #updated: Member[] = [];

  constructor(version: string, timeout: number, members: ReadonlySet<Member>) {
    this.#version = version;
    this.#timeout = timeout;
    this.#members = members;
  }

  /** After a failure the minions have gone back, and the error names any that could not. */
  async run(): Promise<Answer<"rollOut">> {
    const version = this.#version;
    let latestStamp = 0;
    // The set is live: a minion that joins meanwhile gets its turn, and one that has gone does not.
    for (const member of this.#members) {
      log.info(`rolling out version ${shortVersion(version)} to minion ${member.name}`, { node: member.name, version });
      try {
        const trial = await this.#await(member.channel.ask("tryVersion", { version }));
        latestStamp = Math.max(latestStamp, trial.latestStamp);
        if (!trial.isStopping) this.#updated.push(member);
      } catch (error) {
        // It may only be late, and must not keep the version then.
        member.channel.ask("endTrial", undefined).catch(() => {});
        const problem = `minion ${member.name} cannot run version ${shortVersion(version)}: ${causeOf(error)}`;
        throw new Error([problem, ...(await this.undo())].join("\n"));
      }
    }
    return { minions: this.#updated.length, latestStamp };
  }

  /** Resolves with a line for each minion that had the version. One that is lost goes back by itself. */
  async undo(): Promise<string[]> {
    const outcomes: string[] = [];
    for (const member of this.#updated.splice(0).reverse()) {
      if (!this.#members.has(member)) continue;
      const outcome = await this.#await(member.channel.ask("endTrial", undefined)).then(
        () => "went back to the last good version",
        (error) => `could not go back, and may still run the new version: ${causeOf(error)}`,
      );
      outcomes.push(`minion ${member.name} ${outcome}`);
    }
    return outcomes;
  }

  #await<T>(answer: Promise<T>): Promise<T> {
    return withTimeout(answer, this.#timeout, `it did not answer within ${this.#timeout / 1000} s`);
  }
}

function causeOf(error: unknown): string {
  return error instanceof ChannelClosed ? "it was lost meanwhile" : messageOf(error).slice(0, MAX_CAUSE);
}
