import { execFileSync } from "node:child_process";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { makeDirectory, repository, runCommand } from "./server.ts";

/** A copy of the built server that every user can run, wherever this checkout lies. Returns its bin/redoubt. */
export function publicInstallation() {
  const directory = makeDirectory();
  const copy = (...flags) =>
    execFileSync("cp", ["-a", ...flags, "bin", "dist", "package.json", "node_modules", directory], {
      cwd: repository,
      stdio: "pipe",
    });
  try {
    copy("--link");
  } catch {
    copy("--remove-destination");
  }
  return join(directory, "bin/redoubt");
}

/** An installation whose files can be replaced, as a package manager does it. */
export function editableInstallation() {
  const command = publicInstallation();
  const edit = (name, change) => {
    const path = join(dirname(command), "..", name);
    const before = readFileSync(path, "utf8");
    const write = (text) => {
      // The file is a hard link to this checkout's.
      rmSync(path);
      writeFileSync(path, text);
    };
    write(change(before));
    return () => write(before);
  };
  return {
    command,
    edit,
    release: (version) => edit("package.json", (text) => JSON.stringify({ ...JSON.parse(text), version })),
    run: (name, pid, ...flags) => runCommand([name, "--pid", String(pid), ...flags], { program: command }),
  };
}
