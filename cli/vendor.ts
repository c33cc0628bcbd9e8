// Gives a project a copy of Redoubt's package, so that it needs nothing of this machine's when it is moved.
import { execFileSync } from "node:child_process";
import { cpSync, globSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { failure } from "../base/errors.ts";
import { installationRoot, manifest } from "../native/installation.ts";

export const VENDOR_DIRECTORY = "vendor/redoubt";
export const VENDORED_PACKAGE: string = `${VENDOR_DIRECTORY}/redoubt-${manifest.version}.tgz`;
export const VENDORED_DOCKERFILE: string = `${VENDOR_DIRECTORY}/Dockerfile`;

const LEFT_OUT = [".keymgr", "node_modules"];

/** What `npm pack` makes, and the lock file if there is one. */
export function packInstallation(): Buffer {
  const { files } = JSON.parse(readFileSync(join(installationRoot, "package.json"), "utf8")) as { files: string[] };
  const patterns = ["package*.json", "LICENSE", "README.md", ...files.filter((name) => !name.startsWith("!"))];
  const names = globSync(patterns, { cwd: installationRoot }).sort();
  if (!names.includes("Dockerfile")) {
    throw new Error("this copy of Redoubt has no sources to put in the project; install the package, and run that");
  }
  const scratch = mkdtempSync(join(tmpdir(), "redoubt-pack."));
  try {
    // From a copy: tar fails on a file that gains a hard link while it is read, as in a package manager's store.
    const filter = (path: string): boolean => !LEFT_OUT.includes(basename(path));
    for (const name of names) {
      const options = { recursive: true, preserveTimestamps: true, verbatimSymlinks: true, filter };
      cpSync(join(installationRoot, name), join(scratch, "package", name), options);
    }
    const args = ["-czf", "-", "--numeric-owner", "-C", scratch, ...names.map((name) => join("package", name))];
    return execFileSync("tar", args, { maxBuffer: Number.POSITIVE_INFINITY, stdio: "pipe" });
  } catch (error) {
    throw failure("cannot pack Redoubt with tar", error);
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}

/** Redoubt's own Dockerfile, with its files taken from the package at `archive`. The last stage is named "redoubt". */
export function dockerfileFor(archive: string): string {
  const own = readFileSync(join(installationRoot, "Dockerfile"), "utf8");
  const source = `FROM \${BUILD_IMAGE} AS source
ADD ${archive} /
# It was compiled for the machine that packed it.
RUN rm -rf /package/dist

`;
  return own
    .replace(/^COPY (?!--)(.*) (\S+)$/gm, (_line, sources: string, place: string) => {
      const paths = sources.split(" ").map((path) => join("/package", path));
      return `COPY --from=source ${paths.join(" ")} ${place}`;
    })
    .replace(/^FROM \S+$/m, "$& AS redoubt")
    .replace(/^(?=FROM )/m, () => source);
}
