import { hash } from "node:crypto";
import type { Declaration } from "../ipc/messages.ts";
import { checkSettings } from "./checks.ts";
import { defaultSettings } from "./defaults.ts";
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
}

export interface LoadedSettings {
  settings: Settings;
  /** Lines for the operator about what was accepted but has no effect. */
  notices: string[];
  /** Changes whenever the text of any file does. */
  digest: string;
}

/** Throws a SettingsError that names the file and the line. With `declarations`, the file is the application that gave them. */
export function loadSettings(options: LoadOptions, declarations?: readonly Declaration[]): LoadedSettings {
  const settings = defaultSettings(options.directory);
  const reader = new SettingsReader(settings, options.environment);
  if (declarations) settings.modules.push({ path: options.file, at: options.file, configures: true });
  reader.readAll(declarations ? declarations.map(statementOf) : options.file);

  const isDevelopment = settings.deployment === "development";
  for (const privsep of Object.values(settings.privsep)) {
    privsep.skipChroot ||= isDevelopment || options.skipChroot === true;
    privsep.skipRunas ||= isDevelopment || options.skipRunas === true;
  }
  checkSettings(settings, options.file);
  resolvePaths(settings);
  const notices = [...reader.notices, ...findHidden(settings)];
  return { settings, notices, digest: hash("sha256", JSON.stringify(reader.sources)) };
}
