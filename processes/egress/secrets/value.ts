import { fstatSync } from "node:fs";
import { readLimited } from "../../../base/read-limited.ts";
import { decodeText } from "../../../settings/encoding.ts";

/** Few servers take a longer header. */
export const MAX_VALUE = 8192;
/** Leaves room for UTF-16 and for blank lines. */
const MAX_FILE = 4 * MAX_VALUE;

/** The value in a secret's file, however an editor saved it. No error shows any of it. */
export function readValue(fd: number, name: string): string {
  const tooLong = `it is longer than ${MAX_VALUE} characters, which no header holds`;
  if (fstatSync(fd).size > MAX_FILE) throw new Error(tooLong);
  // This takes a byte-order mark off too.
  const value = decodeText(readLimited(fd, MAX_FILE)).trim();
  if (value === "") throw new Error("it is empty");
  if (/[\r\n]/.test(value)) throw new Error("it has several lines, and a header holds one");
  if (/[^ -~]/.test(value))
    throw new Error("it has a character other than printable ASCII, which a header cannot hold");
  if (value.length > MAX_VALUE) throw new Error(tooLong);
  if (value.replace(/^export /, "").startsWith(`${name}=`)) {
    throw new Error(`it must hold the value alone, without "${name}="`);
  }
  return value;
}
