import { randomBytes, scryptSync } from "node:crypto";
import { writeFileSync } from "node:fs";
import { codeOf, failure } from "../../../base/errors.ts";
import { log } from "../../../base/log.ts";
import { readPublicFile } from "../operator-files.ts";

export const TOKEN_VARIABLE = "REDOUBT_TOKEN";
const MIN_LENGTH = 16;

/** An absolute path, or the token itself. */
export type TokenSource = { file: string; value?: undefined } | { file?: undefined; value: string };

export function createTokenIfMissing(file: string): void {
  try {
    writeFileSync(file, `${randomBytes(32).toString("base64url")}\n`, { flag: "wx", mode: 0o600 });
    log.info(`made a token in ${file}; minions need a copy of it`);
  } catch (error) {
    if (codeOf(error) !== "EEXIST") throw failure(`--token-file: cannot make ${file}`, error);
  }
}

/** In hexadecimal. It is slow to derive, because whoever records a handshake can test guesses against it. */
export function keyFrom({ file, value }: TokenSource): string {
  const bytes =
    file === undefined ? Buffer.from(value).toString("latin1") : readPublicFile({ path: file, at: "--token-file" });
  const token = bytes.replace(/^[ \t\r\n]+|[ \t\r\n]+$/g, "");
  if (token.length < MIN_LENGTH) {
    const problem = `the token in ${file ?? TOKEN_VARIABLE} has ${token.length} characters, and needs ${MIN_LENGTH}`;
    throw new Error(`${problem}; make one with: openssl rand -base64 32`);
  }
  return scryptSync(token, "redoubt cluster", 32).toString("hex");
}
