import { extname } from "node:path";
import type { FileSettings } from "../../../../settings/model.ts";
import { fileLibraries } from "./libraries.ts";

export const UNKNOWN_TYPE = "application/octet-stream";

const COMPRESSIBLE =
  /^text\/|[/+](json|xml|yaml|toml|wasm|(x-)?(javascript|ndjson)|ttf|otf|bmp|x-icon|vnd\.microsoft\.icon)(;|$)/i;

/** By extension: the configured types, and the built-in ones that have been looked up. */
const types = new Map<string, string>();

export function useMediaTypes({ mediaTypes }: FileSettings): void {
  for (const { type, extensions } of mediaTypes) for (const extension of extensions) types.set(`.${extension}`, type);
}

export function mediaTypeOf(name: string): string | undefined {
  const extension = extname(name).toLowerCase();
  const known = types.get(extension);
  if (known) return known;
  const type = fileLibraries().mime.contentType(extension) || undefined;
  if (type) types.set(extension, type);
  return type;
}

export function isCompressible(type: string): boolean {
  return COMPRESSIBLE.test(type);
}
