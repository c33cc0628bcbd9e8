import { once } from "node:events";
import { readFileSync } from "node:fs";
import { Worker } from "node:worker_threads";
import { lazy } from "../../../../../base/lazy.ts";
import { built } from "../../../../../native/installation.ts";
import { borrowedFiles } from "../../../runtime/application/borrowed-files.ts";
import { libraries } from "../../../runtime/application/libraries.ts";

const IDLE_TIME = 10_000;

/** The thread gets its program as text, with the libraries inside, because the installation may be out of its reach. */
const program = lazy(() => {
  const path = built("processes/worker/routing/guards/passwords/thread.cjs");
  return { text: readFileSync(borrowedFiles.loadablePath(path, libraries.directories), "utf8") };
});

/** Checks one password at a time on a thread, which lasts only while it has work. */
export class Verifier {
  #thread?: Worker;
  #idle?: NodeJS.Timeout;

  /** Throws if the thread's program cannot be read, so that a start fails and not the first login. */
  prepare(): void {
    program();
  }

  /** Takes the password's bytes as Latin-1. */
  async verify(password: string, hash: string): Promise<boolean> {
    clearTimeout(this.#idle);
    try {
      this.#thread ??= new Worker(program().text, { eval: true, name: "passwords", execArgv: [], env: {} });
      this.#thread.postMessage({ password, hash });
      const [isRight] = await once(this.#thread, "message");
      this.#idle = setTimeout(() => this.#endThread(), IDLE_TIME).unref();
      return isRight === true;
    } catch (error) {
      this.#endThread();
      throw error;
    }
  }

  #endThread(): void {
    void this.#thread?.terminate();
    this.#thread = undefined;
  }
}
