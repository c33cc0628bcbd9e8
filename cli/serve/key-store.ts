// Where `serve` has keymgr keep certificates: outside the project, so that neither the app nor git comes across them.
import { hash } from "node:crypto";
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, dirname, isAbsolute, join } from "node:path";
import { causeOf, failure } from "../../base/errors.ts";
import { isWithin, realPathOf } from "../../base/paths.ts";
import { homeDirectory } from "../../sandbox/code-directories.ts";
import { report } from "../report.ts";
import type { SiteFlags } from "./flags.ts";

function stateDirectory(): string {
  const { XDG_STATE_HOME = "" } = process.env;
  if (isAbsolute(XDG_STATE_HOME)) return join(XDG_STATE_HOME, "redoubt");
  return process.getuid?.() === 0 ? "/var/lib/redoubt" : join(homeDirectory() ?? "/", ".local/state/redoubt");
}

/** An app reads all of its directory. */
export function requireOwnDirectory(directory: string): void {
  const exposed = [homeDirectory() ?? [], stateDirectory()].flat().map(realPathOf);
  const held = exposed.find((path) => isWithin(path, directory) && (path !== "/" || directory === "/"));
  if (held) throw new Error(`the app could read all of ${held}; move it into a directory of its own`);
}

/** A domain's store follows its name, so that a project which moves orders no new certificate. */
export function makeKeyStore({ target: { directory }, domains: [domain] }: SiteFlags): string {
  const name = domain?.toLowerCase() ?? `${basename(directory)}-${hash("sha256", directory).slice(0, 12)}`;
  const store = join(stateDirectory(), "serve", encodeURIComponent(name));
  try {
    mkdirSync(dirname(store), { recursive: true, mode: 0o700 });
    return makeEnterable(store);
  } catch (error) {
    const advice = "set XDG_STATE_HOME to a directory that you can write in";
    if (domain) throw new Error(`${failure(`cannot keep certificates in ${store}`, error).message}; ${advice}`);
    report(`the certificate will not be kept, as ${store} cannot be made: ${causeOf(error)}; ${advice}`);
    const temporary = mkdtempSync(join(tmpdir(), "redoubt-serve."));
    process.on("exit", () => rmSync(temporary, { recursive: true, force: true }));
    return makeEnterable(join(temporary, "keys"));
  }
}

/** Keymgr may be another user. The directory above is closed to all others. */
function makeEnterable(store: string): string {
  const umask = process.umask(0o022);
  try {
    mkdirSync(store, { recursive: true });
  } finally {
    process.umask(umask);
  }
  return store;
}
