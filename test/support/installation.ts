import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { makeDirectory, repository } from "./server.ts";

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
