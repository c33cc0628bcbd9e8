// How commands behave inside an executable that `redoubt build` made.
import { existsSync, readFileSync } from "node:fs";
import { dirname, isAbsolute, join, resolve } from "node:path";
import { isWithin, realPathOf } from "../../base/paths.ts";
import { installationRoot } from "../../native/installation.ts";
import { policies } from "../../policies/roles.ts";
import type { Source } from "../../processes/parent/index.ts";
import type { Settings } from "../../settings/model.ts";
import { targetsOf } from "../../settings/queries.ts";
import { isSingleExecutable } from "./sea.compat.ts";

export interface Embedded {
  name: string;
  flavor?: string;
  /** The configuration, or the application that configures itself, from the project's directory. */
  file: string;
}

/** The entries of the directory into which an executable unpacks itself. */
export const Layout = { server: "redoubt", project: "app", description: "build.json" } as const;

const unpacked = dirname(installationRoot);
const project = join(unpacked, Layout.project);

/** Undefined unless this process is an executable that `build` made. */
export const embedded: Embedded | undefined = isSingleExecutable()
  ? JSON.parse(readFileSync(join(unpacked, Layout.description), "utf8"))
  : undefined;

/** The program's name, for messages. */
export const program: string = embedded?.name ?? "redoubt";

/** `named` is a configuration on this host, to use in place of the one that is built in. */
export function withEmbedded(source: Source, { file }: Embedded, named: string | undefined): Source {
  return {
    ...source,
    file: named === undefined ? join(project, file) : resolve(named),
    includeDirectory: project,
    amend: preferEmbedded,
    onLoad: ({ settings }) => refuseWritable(settings),
  };
}

function preferEmbedded(settings: Settings): void {
  const located = (path: string): string =>
    !isAbsolute(path) && isWithin(join(project, path), project) && existsSync(join(project, path))
      ? join(project, path)
      : path;
  for (const module of settings.modules) module.path = located(module.path);
  settings.files.assets = located(settings.files.assets);
  // These start from the workers' root, if there is one, and must lie inside it.
  if (settings.privsep.worker.root) return;
  for (const target of targetsOf(settings, "filemap")) target.directory = located(target.directory);
  for (const page of settings.domains.flatMap(({ errorPages = [] }) => errorPages)) page.path = located(page.path);
  for (const entry of settings.sandbox.unveiled) if (entry.access === "r") entry.path = located(entry.path);
}

/** A worker that could change the unpacked files could put its own code into the next keymgr. */
function refuseWritable(settings: Settings): void {
  for (const { path, access } of policies.worker(settings).paths) {
    const real = realPathOf(path);
    if (access !== "rw" || !(isWithin(unpacked, real) || isWithin(real, unpacked))) continue;
    throw new Error(
      `workers may write in ${path}, but the server is unpacked in ${unpacked}; set REDOUBT_CACHE to a directory that they cannot write in`,
    );
  }
}
