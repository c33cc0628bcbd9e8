import { parseEnv } from "node:util";
import { decodeText } from "./encoding.ts";

/** The variables in a file of NAME=VALUE lines. */
export function parseEnvFile(bytes: Buffer): Record<string, string> {
  return parseEnv(decodeText(bytes)) as Record<string, string>;
}
