// Reads what `env_file` names, for workers and for apps.

import { closeSync } from "node:fs";
import { currentPathOf } from "../../base/descriptors.ts";
import { causeOf } from "../../base/errors.ts";
import { isWithin, realPathOf } from "../../base/paths.ts";
import { readLimited } from "../../base/read-limited.ts";
import { parseEnvFile } from "../../settings/env-file.ts";
import { quoted, SettingsError } from "../../settings/errors.ts";
import type { LocatedPath, Settings } from "../../settings/model.ts";
import { writablePathsOfWorkers } from "../../settings/queries.ts";
import { openToRead } from "./operator-files.ts";

const MAX_SIZE = 1024 * 1024;

/** A later file wins. `writable` is where the process that gets the variables may write. */
export function readVariables(files: readonly LocatedPath[], writable: readonly string[]): Record<string, string> {
  return Object.assign({}, ...files.map((file) => parseEnvFile(read(file, writable), file.path)));
}

/** What the global `env_file` sets. */
export function variablesOfWorkers(settings: Settings): Record<string, string> {
  return readVariables(settings.environmentFiles, writablePathsOfWorkers(settings));
}

function read(file: LocatedPath, writable: readonly string[]): Buffer {
  const fd = openToRead(file);
  try {
    // There the application could have left a link to somebody else's variables.
    const top = writable.find((path) => isWithin(file.path, path));
    if (top && !isWithin(currentPathOf(fd), realPathOf(top))) {
      throw new SettingsError(file.at, `${quoted(file.path)} is a link out of ${top}, where the app may write`);
    }
    return readLimited(fd, MAX_SIZE);
  } catch (error) {
    if (error instanceof SettingsError) throw error;
    throw new SettingsError(file.at, `cannot read ${quoted(file.path)}: ${causeOf(error)}`);
  } finally {
    closeSync(fd);
  }
}
