import { hash } from "node:crypto";
import { checkSettings } from "./checks.ts";
import { addDefaultServers } from "./default-servers.ts";
import { defaultSettings } from "./defaults.ts";
import { completeAccess } from "./directives/access.ts";
import type { Declaration } from "./grammar.ts";
import { statementOf } from "./grammar.ts";
import { findHidden } from "./hidden.ts";
import type { Settings } from "./model.ts";
import { resolvePaths } from "./paths.ts";
import { SettingsReader } from "./reader.ts";
import type { Environment } from "./variables.ts";

export interface LoadOptions {
  file: string;
  /** What relative paths start from. */
  directory: string;
  environment: Environment;
  skipChroot?: boolean;
  skipRunas?: boolean;
  /** What configuration files are found from, if not from `directory`. */
  includeDirectory?: string;
  /** Gives the directives, in place of a file. */
  declare?(): Declaration[];
  /** Applies the command line's overrides, before paths are resolved. */
  amend?(settings: Settings): void;
  /** Validates the final settings, and throws to refuse them. */
  onLoad?(loaded: LoadedSettings): void;
}

export interface LoadedSettings {
  settings: Settings;
  /** Lines for the operator about what was accepted but has no effect. */
  notices: string[];
  /** Changes whenever the text of any file does. */
  digest: string;
  /** The real path of each configuration file. */
  files: string[];
}

/** Throws a SettingsError that names the file and the line. With `declarations`, the file is the application that gave them. */
export function loadSettings(options: LoadOptions, declarations?: readonly Declaration[]): LoadedSettings {
  const loaded = readSettings(options, declarations);
  options.amend?.(loaded.settings);
  resolvePaths(loaded.settings);
  loaded.notices.push(...findHidden(loaded.settings));
  options.onLoad?.(loaded);
  return loaded;
}

/** Leaves paths as they were written, so what they name need not exist on this host. */
export function readSettings(options: LoadOptions, declarations?: readonly Declaration[]): LoadedSettings {
  const settings = defaultSettings(options.directory);
  const reader = new SettingsReader(settings, options.environment, options.includeDirectory);
  if (declarations) settings.modules.push({ path: options.file, at: options.file, configures: true });
  reader.readAll((declarations ?? options.declare?.())?.map(statementOf) ?? options.file);

  const isDevelopment = settings.deployment === "development";
  for (const privsep of Object.values(settings.privsep)) {
    privsep.skipChroot ||= isDevelopment || options.skipChroot === true;
    privsep.skipRunas ||= isDevelopment || options.skipRunas === true;
  }
  addDefaultServers(settings, options.file);
  completeAccess(settings);
  checkSettings(settings);
  const { notices, files } = reader;
  return { settings, notices, files, digest: hash("sha256", JSON.stringify(reader.sources)) };
}
