// Runs an application's `configure`, and records what it declares as directives for the parent to read.
import { relative } from "node:path";
import { fileURLToPath } from "node:url";
import type { Configuration, Configure } from "../../../../api/configuration.ts";
import type { Declaration } from "../../../../settings/grammar.ts";
import { withoutMountPoint } from "../../core/log-error.ts";
import { callSite } from "./call-site.compat.ts";

const BLOCKS = new Set(["server", "domain", "route", "privsep", "authentication"]);

interface Entry {
  declaration: Declaration;
  /** Set if it opens a block. */
  inside?: Entry[];
}

export interface Declared {
  declarations: Declaration[];
  /** The functions and applications that were passed in place of exports, by the names that stand for them. */
  values: Record<string, unknown>;
}

/** `directory` is what locations are given relative to. */
export async function declare(configure: Configure, args: readonly string[], directory: string): Promise<Declared> {
  const values: Declared["values"] = {};

  /**
   * Every worker calls `configure` again to get the values. Each is named after its place in the configuration, so a
   * worker whose declarations differ from the parent's fails to start, and never serves the wrong handler.
   */
  function wordFor(value: unknown, place: string): string {
    if (typeof value === "boolean") return value ? "yes" : "no";
    if (typeof value === "string" || typeof value === "number") return String(value);
    if (Object(value) !== value) throw new TypeError(`${place}: a word cannot be ${value}`);
    const base = `${(typeof value === "function" && value.name) || "anonymous"} (${place})`;
    let name = base;
    for (let ordinal = 2; name in values; ordinal++) name = `${base} ${ordinal}`;
    values[name] = value;
    return name;
  }

  function builderFor(entries: Entry[], trail: string[]): object {
    const directive = (name: string, ...given: unknown[]): object => {
      const written = given.slice(0, given.findLastIndex((word) => word !== undefined) + 1);
      const place = [...trail, name, ...written.filter((word) => Object(word) !== word)].join(" ");
      const words = written.map((word) => wordFor(word, place));
      const inside = BLOCKS.has(name) ? [] : undefined;
      entries.push({ declaration: { at: callerOf(directory), name, words, opensBlock: inside !== undefined }, inside });
      return inside ? builderFor(inside, [...trail, ...words]) : builder;
    };
    // The parent checks the names. "then" is left out, because returning a block from an async function reads it.
    const get = (_target: object, name: string | symbol): unknown =>
      typeof name === "string" && name !== "then" ? directive.bind(undefined, name) : undefined;
    const builder = new Proxy({}, { get });
    return builder;
  }

  const entries: Entry[] = [];
  await configure(builderFor(entries, []) as Configuration, args);
  return { declarations: entries.flatMap(flattened), values };
}

function flattened({ declaration, inside }: Entry): Declaration[] {
  if (!inside) return [declaration];
  return [declaration, ...inside.flatMap(flattened), { at: declaration.at, name: "}", words: [], opensBlock: false }];
}

function callerOf(directory: string): string {
  const { scriptName = "", lineNumber } = callSite(2) ?? {};
  const path = withoutMountPoint(scriptName.startsWith("file:") ? fileURLToPath(scriptName) : scriptName);
  return `${relative(directory, path)}:${lineNumber}`;
}
