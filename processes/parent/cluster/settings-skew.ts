// Shared settings between a front and a minion of different releases. The two rules cover a new field if it has a
// default in `defaultSettings` or `newApp`, or is unset unless the configuration uses it:
// - A minion refuses a field that it does not know, unless the front has left that at its default. Then it warns.
// - It gives a field that the front does not know its own default, and warns.

import { isDeepStrictEqual } from "node:util";
import * as v from "valibot";
import { parsed } from "../../../ipc/cluster/manifest.ts";
import { fieldsOnlyIn, isObject, refuseUnknown } from "../../../ipc/cluster/unknown-fields.ts";
import { defaultSettings } from "../../../settings/defaults.ts";
import { newApp } from "../../../settings/directives/apps.ts";
import { readSharedSettings, type SharedSettings } from "./shared-settings.ts";

const envelope = v.looseObject({
  /** Dotted names. */
  atDefault: v.array(v.string()),
  directory: v.string(),
  apps: v.array(v.unknown()),
});

/** What a front sends. */
export function withDefaultsNamed(shared: SharedSettings): SharedSettings & { atDefault: string[] } {
  const ofApps = shared.apps.flatMap((app, index) => namesAtDefault(app, newApp("", ""), `apps.${index}.`));
  return { ...shared, atDefault: [...namesAtDefault(shared, defaultSettings(shared.directory), ""), ...ofApps] };
}

/** What a minion makes of that. */
export function acceptSettings(received: unknown): { shared: SharedSettings; notices: string[] } {
  const { atDefault, ...sent } = parsed(envelope, received, "the settings for minions");
  const apps = sent.apps.map((app) => filledIn(app, newApp("", "")));
  const shared = readSharedSettings(filledIn({ ...sent, apps }, defaultSettings(sent.directory)));
  const unknown = fieldsOnlyIn(sent, shared);
  refuseUnknown(unknown.filter((name) => !atDefault.includes(name)));
  const missing = fieldsOnlyIn(shared, sent);
  const notices: string[] = [];
  if (unknown.length > 0)
    notices.push(`this minion's Redoubt lacks ${unknown.join(", ")}, so the front's default does not hold here`);
  if (missing.length > 0)
    notices.push(`the front's Redoubt lacks ${missing.join(", ")}, so this minion's default holds`);
  return { shared, notices };
}

function isSection(value: unknown): value is Record<string, unknown> {
  return isObject(value) && !Array.isArray(value);
}

function namesAtDefault(section: unknown, defaults: unknown, prefix: string): string[] {
  if (!isSection(section) || !isSection(defaults)) return [];
  return Object.entries(defaults).flatMap(([name, fallback]) => [
    ...(fallback !== undefined && isDeepStrictEqual(section[name], fallback) ? [prefix + name] : []),
    ...namesAtDefault(section[name], fallback, `${prefix}${name}.`),
  ]);
}

function filledIn(value: unknown, fallback: unknown): unknown {
  if (value === undefined) return fallback;
  if (!isSection(value) || !isSection(fallback)) return value;
  const known = Object.entries(fallback).map(([name, each]) => [name, filledIn(value[name], each)]);
  return { ...value, ...Object.fromEntries(known) };
}
