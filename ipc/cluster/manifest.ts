// A bundle is a manifest and the files that it names by their SHA-256. Its version is the manifest's own SHA-256.
import { hash } from "node:crypto";
import { resolve } from "node:path";
import * as v from "valibot";
import { count } from "../shapes.ts";
import { digest } from "./messages.ts";

export const MAX_ENTRIES = 100_000;
export const MAX_BYTES: number = 1024 ** 3;
export const MAX_MANIFEST: number = 48 * 1024 ** 2;
/** Beside a minion's store. It has a directory for each `data` line, which outlasts versions. */
export const MINION_DATA = ".minion-data";

/** A file's path on the front. It is normalised, so it cannot lead out of a directory that it is joined to. */
export const frontPath = v.pipe(
  v.string(),
  v.check((path) => path.startsWith("/") && resolve(path) === path && !path.includes("\0"), "it is not a plain path"),
);

function listOf<S extends v.GenericSchema>(entry: S): v.GenericSchema<v.InferInput<S>[], v.InferOutput<S>[]> {
  return v.pipe(v.array(entry), v.maxLength(MAX_ENTRIES));
}

const file = v.object({ path: frontPath, hash: digest, size: count, isExecutable: v.boolean() });
export type BundledFile = v.InferOutput<typeof file>;

export const manifestSchema = v.object({
  /** For the minion's parent to validate. */
  settings: v.unknown(),
  directories: listOf(frontPath),
  files: v.pipe(
    listOf(file),
    v.check((files) => sizeOf(files) <= MAX_BYTES, "the files are too large"),
  ),
  links: listOf(v.object({ path: frontPath, target: frontPath })),
  /** Each becomes a link to the directory of that name in MINION_DATA. */
  data: listOf(v.object({ path: frontPath, name: v.pipe(v.string(), v.regex(/^(app|workers)@[^/\0]+$/)) })),
  /** Where workers keep large bodies. */
  spool: v.optional(frontPath),
});
export type Manifest = v.InferOutput<typeof manifestSchema>;

export function sizeOf(files: readonly { size: number }[]): number {
  return files.reduce((sum, { size }) => sum + size, 0);
}

export function versionOf(manifest: string | Buffer): string {
  return hash("sha256", manifest);
}

/** As the log shows it. */
export function shortVersion(version: string): string {
  return version.slice(0, 12);
}

/** Throws an error that names the first field that is wrong. */
export function parsed<S extends v.GenericSchema>(schema: S, value: unknown, what: string): v.InferOutput<S> {
  const result = v.safeParse(schema, value, { abortEarly: true });
  if (result.success) return result.output;
  const [issue] = result.issues;
  throw new Error(`${what}: ${v.getDotPath(issue) ?? "the whole"}: ${issue.message.slice(0, 200)}`);
}
