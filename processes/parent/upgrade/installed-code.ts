import { createHash } from "node:crypto";
import { glob, readFile, stat } from "node:fs/promises";
import { join } from "node:path";
import { codeOf, failure } from "../../../base/errors.ts";
import { installationRoot } from "../../../native/installation.ts";

const PROGRAMS = ["package.json", "dist/{cli,processes,api}/**/*.{js,cjs}", "dist/native/{launcher,*.so,*.node}"];

/** Children are started from the files on disk, which must be those that the parent itself came from. */
export class InstalledCode {
  readonly #atStart = digestOfInstallation();

  constructor() {
    // A failure is for the first reload to report.
    this.#atStart.catch(() => {});
  }

  /** By content, so that installing the same release again changes nothing. */
  async requireUnchanged(): Promise<void> {
    if ((await digestOfInstallation()) === (await this.#atStart)) return;
    throw new Error(
      `Redoubt in ${installationRoot} has changed since this server started; to move to it, run: redoubt upgrade`,
    );
  }
}

async function digestOfInstallation(): Promise<string> {
  try {
    const hash = createHash("sha256").update(String((await stat(process.execPath)).size));
    for (const name of (await Array.fromAsync(glob(PROGRAMS, { cwd: installationRoot }))).sort())
      hash.update(await readFile(join(installationRoot, name)));
    return hash.digest("hex");
  } catch (error) {
    if (codeOf(error) === "ENOENT") return "incomplete";
    throw failure(`cannot read Redoubt's own files in ${installationRoot}`, error);
  }
}
