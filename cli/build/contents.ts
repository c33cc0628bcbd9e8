// Decides which files go into an executable.
import { existsSync, lstatSync, readdirSync, readFileSync } from "node:fs";
import { basename, dirname, isAbsolute, join, matchesGlob, relative, resolve } from "node:path";
import { failure } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { isWithin, realPathOf } from "../../base/paths.ts";
import { built, installationRoot } from "../../native/installation.ts";
import { secretsOf } from "../../sandbox/secrets.ts";
import { quoted, SettingsError } from "../../settings/errors.ts";
import type { LoadedSettings } from "../../settings/load.ts";
import type { Settings } from "../../settings/model.ts";
import { accessLogPaths, rootOf } from "../../settings/queries.ts";
import { DAEMON_LOG, DAEMON_PID_FILE } from "../run/daemon.ts";
import { VENDOR_DIRECTORY } from "../vendor.ts";
import type { Archive } from "./archive.ts";
import { Layout } from "./embedded.ts";
import { isBuiltExecutable } from "./executable.ts";
import { layOut, projectDependencies, serverDependencies } from "./libraries.ts";
import { holdsPrivateKey } from "./private-keys.ts";

interface Selection {
  /** Whether to leave a path out without reading it. */
  skips(path: string): boolean;
  /** The server's own files are not searched for keys. */
  isTrusted?: boolean;
  onDirectory?(path: string, place: string): void;
}

function addTree(archive: Archive, root: string, place: string, selection: Selection, path: string = root): void {
  const here = join(place, relative(root, path));
  const stats = lstatSync(path);
  const leaveOut = (reason: string): void => log.warn(`left out ${relative(".", path)}, which ${reason}`);
  if (stats.isDirectory()) {
    archive.addDirectory(here);
    selection.onDirectory?.(path, here);
    for (const name of readdirSync(path).sort()) {
      const child = join(path, name);
      if (name !== "node_modules" && !selection.skips(child)) addTree(archive, root, place, selection, child);
    }
  } else if (stats.isSymbolicLink()) {
    const target = realPathOf(path);
    if (isWithin(target, root)) archive.addLink(here, relative(dirname(path), target) || ".");
    else leaveOut(`is a link out of ${root}`);
  } else if (stats.isFile() && !isBuiltExecutable(path)) {
    const content = readFileSync(path);
    if (!selection.isTrusted && holdsPrivateKey(path, content)) leaveOut("holds a private key");
    else archive.addFile(here, content, stats);
  }
}

export function addServer(archive: Archive): void {
  const selection = { skips: (path: string): boolean => /\.(d\.[cm]?ts|map)$/.test(path), isTrusted: true };
  addTree(archive, join(installationRoot, "package.json"), join(Layout.server, "package.json"), selection);
  addTree(archive, realPathOf(built()), join(Layout.server, "dist"), selection);
  for (const [place, directory] of layOut(installationRoot, serverDependencies(installationRoot))) {
    addTree(archive, directory, join(Layout.server, place), selection);
  }
}

/** Takes settings whose paths are as they were written. */
export function addProject(archive: Archive, { settings, files }: LoadedSettings, excluded: readonly string[]): void {
  const project = settings.directory;
  const onHost = hostPaths(settings);
  const skips = (path: string): boolean =>
    (basename(path).startsWith(".") && basename(path) !== ".well-known") ||
    onHost.has(path) ||
    path === join(project, VENDOR_DIRECTORY) ||
    excluded.some((pattern) => matchesGlob(relative(project, path), pattern));

  function addLibraries(directory: string, place: string): void {
    if (directory !== project && !existsSync(join(directory, "node_modules"))) return;
    for (const [path, found] of layOut(directory, projectDependencies(directory))) {
      // A library may have folders such as .prisma, but a linked one is a working copy, with .git and .env.
      addTree(archive, found, join(place, path), {
        skips: (each) => onHost.has(each) || /\/\.(git|env|npmrc)[^/]*$/.test(each),
      });
    }
  }

  try {
    addTree(archive, project, Layout.project, { skips, onDirectory: addLibraries });
  } catch (error) {
    throw failure(`cannot pack ${(error as NodeJS.ErrnoException).path ?? "the project"}`, error);
  }
  // Without one, Node and the sandbox would look for the project's root above the unpacked files.
  archive.addFile(join(Layout.project, "package.json"), Buffer.from("{}\n"));

  const isPacked = (path: string): boolean => archive.has(join(Layout.project, relative(project, path)));
  for (const { path, at } of settings.modules) {
    if (!isAbsolute(path) && isPacked(realPathOf(resolve(project, path)))) continue;
    throw new SettingsError(
      at,
      `cannot build in ${quoted(path)}; a module must be a file in ${project} that is not left out, named by a relative path`,
    );
  }
  const [main] = files;
  if (main && !isPacked(main)) throw new Error(`cannot build in ${main}; it must be in ${project}, and not left out`);
  for (const file of files) if (!isPacked(file)) log.warn(`${file} is included, but is not built in`);
}

/** Keys, variables, and all that a server writes. They belong to the host that runs the executable. */
function hostPaths(settings: Settings): Set<string> {
  const { directory, pidFile, logFile, sandbox, http, environmentFiles } = settings;
  const writable = sandbox.unveiled.filter(({ access }) => access === "rw").map(({ path }) => path);
  const paths = [
    ...[DAEMON_LOG, DAEMON_PID_FILE, pidFile ?? [], logFile ?? [], accessLogPaths(settings)].flat(),
    ...settings.basicAuths.map(({ path }) => path),
    ...environmentFiles.map(({ path }) => path),
    ...secretsOf(settings).flatMap((path) => [path, join(rootOf(settings, "keymgr"), path)]),
    ...[...writable, http.bodyDiskPath].map((path) => resolve(directory, rootOf(settings, "worker"), path)),
  ].map((path) => resolve(directory, path));
  return new Set([...paths, ...paths.map(realPathOf)]);
}
