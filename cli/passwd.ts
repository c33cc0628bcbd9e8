import { chmodSync, chownSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from "node:fs";
import { failure } from "../base/errors.ts";
import { realPathOf } from "../base/paths.ts";
import { printable } from "../base/printable.ts";
import { quoted } from "../settings/errors.ts";
import { DIRECTORY_HELP, directoryFlag, parseFlags, refuseMore, UsageError } from "./options.ts";
import { readPassword } from "./passwd/prompt.ts";

const COST = 10;
/** bcrypt would ignore the rest. */
const MAX_PASSWORD = 72;
const USER = /^[^\s#:\p{C}](?:[^:\p{C}]*[^\s:\p{C}])?$/u;

export const help: string = `Usage: redoubt passwd [OPTION...] FILE USER

Sets a user's password in a file for basic_auth, which it makes if need be.
It asks at a terminal, and otherwise reads one line of standard input.

${DIRECTORY_HELP}
      --delete         remove the user`;

export default async function passwd(args: string[]): Promise<number> {
  const { flags, rest } = parseFlags(args, { ...directoryFlag, delete: { type: "boolean" } });
  const [file, user, ...more] = rest;
  refuseMore(more);
  if (file === undefined || user === undefined) throw new UsageError("give a file and a user");
  if (user.startsWith("-")) refuseMore([user]);
  if (!USER.test(user))
    throw new UsageError(`${quoted(user)} cannot be a user: no ":", no leading "#", no outer spaces`);

  const start = Buffer.from(`${user}:`).toString("latin1");
  const entry = flags.delete ? [] : [start + (await hashOf(await readPassword(user)))];
  const lines = linesOf(file);
  const isOwn = (line: string): boolean => line.replace(/^(?:\xef\xbb\xbf)?[ \t]*/, "").startsWith(start);
  const index = lines.findIndex(isOwn);
  if (index < 0 && flags.delete) throw new Error(`${file} has no user ${quoted(user)}`);
  const others = lines.filter((line) => !isOwn(line));
  replace(file, others.toSpliced(index < 0 ? others.length : index, 0, ...entry));
  const outcome = flags.delete ? "removed" : index < 0 ? "added" : "changed";
  console.log(`${outcome} ${printable(user)}; for a running server to see it, run: redoubt reload`);
  return 0;
}

async function hashOf(password: string): Promise<string> {
  if (password === "") throw new Error("the password is empty");
  if (/[\p{Cc}\ufffd]/u.test(password))
    throw new Error("the password must be one line of UTF-8, with no control character");
  if (Buffer.byteLength(password) > MAX_PASSWORD) throw new Error(`the password is longer than ${MAX_PASSWORD} bytes`);
  const { hashSync } = await import("bcryptjs");
  // The same algorithm, under the name that Apache knows.
  return hashSync(password, COST).replace(/^\$2b/, "$$2y");
}

function linesOf(file: string): string[] {
  try {
    const text = statSync(file, { throwIfNoEntry: false }) ? readFileSync(file, "latin1") : "";
    return text === "" ? [] : text.replace(/[\r\n]+$/, "").split(/\r*\n|\r/);
  } catch (error) {
    throw failure(`cannot read ${file}`, error);
  }
}

/** By rename, so that neither a reload nor a full disk finds half a file. */
function replace(file: string, lines: string[]): void {
  const path = realPathOf(file);
  const draft = `${path}.${process.pid}.draft`;
  try {
    const old = statSync(path, { throwIfNoEntry: false });
    const text = lines.map((line) => `${line}\n`).join("");
    writeFileSync(draft, text, { encoding: "latin1", mode: 0o600, flag: "wx", flush: true });
    if (old) chownSync(draft, old.uid, old.gid);
    if (old) chmodSync(draft, old.mode);
    renameSync(draft, path);
  } catch (error) {
    rmSync(draft, { force: true });
    throw failure(`cannot write ${file}`, error);
  }
}
