// Servers, validators, authentications and databases are declared by name, and referred to by it.
import { quoted, SettingsError, suggestion } from "./errors.ts";
import type { Located } from "./model.ts";

export const VARIABLE_NAME = /^[A-Za-z_][\w.-]*$/;

/** Finds a declaration by name, or throws an error located at `at`. */
export function lookUp<T extends { name: string }>(declared: readonly T[], kind: string, name: string, at: string): T {
  const found = declared.find((candidate) => candidate.name === name);
  if (found) return found;
  const names = declared.map((candidate) => candidate.name);
  const hint = suggestion(name, names) || (names.length > 0 ? `; there is ${names.map(quoted).join(", ")}` : "");
  throw new SettingsError(at, `no ${kind} is named ${quoted(name)}${hint}`);
}

/** Adds to a list in which names are unique. */
export function declare<T extends Located & { name: string }>(declared: T[], kind: string, entry: T): T {
  const twin = declared.find(({ name }) => name === entry.name);
  if (twin) throw new SettingsError(entry.at, `${kind} ${quoted(entry.name)} is already declared at ${twin.at}`);
  declared.push(entry);
  return entry;
}
