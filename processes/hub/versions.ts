import { log } from "../../base/log.ts";
import type { Answer, Body } from "../../ipc/messages.ts";
import { type BundleServer, StoredBundle } from "./bundle-server.ts";
import type { Members } from "./members.ts";
import { Rollout } from "./rollout.ts";

/** Does what the parent says about the last good version and the next. */
export class Versions {
  readonly #bundles: BundleServer;
  readonly #members: Members;
  /** Kept until the front's own workers have taken over, or failed to. */
  #rollout?: Rollout;

  constructor(bundles: BundleServer, members: Members) {
    this.#bundles = bundles;
    this.#members = members;
  }

  publish({ manifest, ...offer }: Body<"publish">, contents: number): void {
    const bundle = new StoredBundle(manifest, contents);
    this.#bundles.replace("good", bundle);
    this.#endRollout();
    this.#members.offer({ ...offer, version: bundle.version });
  }

  async rollOut({ manifest, timeout }: Body<"rollOut">, contents: number): Promise<Answer<"rollOut">> {
    const bundle = new StoredBundle(manifest, contents);
    this.#bundles.replace("trial", bundle);
    this.#rollout = new Rollout(bundle.version, timeout, this.#members.all);
    try {
      return await this.#rollout.run();
    } catch (error) {
      this.#endRollout();
      throw error;
    }
  }

  rollBack(): void {
    this.#rollout?.undo().then((outcomes) => {
      for (const outcome of outcomes) log.warn(outcome);
    });
    this.#endRollout();
  }

  #endRollout(): void {
    this.#rollout = undefined;
    this.#bundles.replace("trial", undefined);
  }
}
