import { hash } from "node:crypto";
import { checkSettings } from "./checks.ts";
import { defaultSettings } from "./defaults.ts";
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

/** Throws a SettingsError that names the file and the line. */
export function loadSettings(options: LoadOptions): LoadedSettings {
  const settings = defaultSettings(options.directory);
  const reader = new SettingsReader(settings, options.environment);
  reader.readAll(options.file);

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
