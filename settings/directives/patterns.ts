// Reads the values that requests are matched against: paths and regular expressions.
import { isUtf8 } from "node:buffer";
import { messageOf } from "../../base/errors.ts";
import type { Arguments } from "../arguments.ts";
import { quoted } from "../errors.ts";
import { piecesOf } from "../posix-regex.ts";
import { compileRegex } from "../regex.ts";
import { normalisePath } from "../request-path.ts";
import { isVariable } from "../variables.ts";

/** Escapes that Perl has and POSIX lacks, outside brackets and inside. */
const PERL_ESCAPE = /^\\[ac-rt-vx-zAC-RT-VX-Z]$|^\[.*(?<!\\)\\[dswDSW]/;
const PERCENT_ESCAPES = /(?:%[89a-f][\da-f])+|%[0-7][\da-f]/gi;
/** Characters that no client sends in a path without escaping them. */
const ALWAYS_ESCAPED = /^[ "#%<>?`{}\u00a0-\u{10ffff}]+$/u;

function checkedRegex(args: Arguments, pattern: string): string {
  try {
    compileRegex(pattern);
  } catch (error) {
    args.fail(`${pattern} is not a usable regular expression: ${messageOf(error)}`);
  }
  const foreign = piecesOf(pattern).find((piece) => PERL_ESCAPE.test(piece));
  if (foreign) args.notice(`${foreign} is read as POSIX has it, as plain characters; a digit is [0-9]`);
  return pattern;
}

/** A regular expression that is the rest of the line, as in Kore: its quotes, spaces and "#" are part of it. */
export function readTrailingRegex(args: Arguments): string {
  // Read that way, a quote in front of "^" or a comment behind "$" would keep it from ever matching.
  if (/^["']\^/.test(args.next)) return checkedRegex(args, args.pattern());
  return checkedRegex(
    args,
    args.verbatim((text) => withoutComment(args, text)),
  );
}

function withoutComment(args: Arguments, text: string): string {
  const pieces = piecesOf(text);
  const marks = [...pieces.keys()].filter((index) => pieces[index] === "#" && /^\s$/.test(pieces[index - 1] ?? " "));
  for (const mark of marks) {
    const before = pieces.slice(0, mark).join("").trimEnd();
    if (piecesOf(before).at(-1) === "$" || isVariable(before)) return before;
  }
  if (marks.some((mark) => mark > 0 || pieces[1] === " ") && pieces.at(-1) !== "$") {
    args.notice(`the "#" and all after it are part of the regular expression; move a comment away, or write [#]`);
  }
  return text;
}

/** Kore matches paths as they are sent, so its patterns spell a space %20. Here they match the decoded path. */
export function decodedRegex(pattern: string): string {
  return replaceEscapes(pattern, (escapes) => {
    const bytes = Buffer.from(escapes.replaceAll("%", ""), "hex");
    const text = bytes.toString();
    return isUtf8(bytes) && ALWAYS_ESCAPED.test(text) ? text.replace(/[%?{}]/, "[$&]") : escapes;
  });
}

/** Those in brackets are left alone. */
function replaceEscapes(pattern: string, replacement: (escapes: string) => string): string {
  const masked = piecesOf(pattern).map((piece) => (piece.length > 1 ? "_".repeat(piece.length) : piece));
  const mask = masked.join("");
  return pattern.replace(PERCENT_ESCAPES, (found, offset) => (mask[offset] === "%" ? replacement(found) : found));
}

export function pathRegex(args: Arguments, written: string): string {
  const pattern = checkedRegex(args, decodedRegex(written));
  return replaceEscapes(pattern, (escapes) => {
    args.notice(`paths are decoded before they are matched, so ${escapes} is found only where it was escaped twice`);
    return escapes;
  });
}

/** In the form that a request's path has when it is matched. Undefined if no request can have it. */
export function decodedPath(written: string): string | undefined {
  return normalisePath(Buffer.from(written.replaceAll("#", "%23")).toString("latin1"));
}

export function exactPath(args: Arguments, written: string): string {
  if (!written.startsWith("/")) args.fail(`the path ${quoted(written)} must start with "/"`);
  if (/[?#]/.test(written)) args.notice("a path has no query or fragment, so this one is requested with %3F or %23");
  return (
    decodedPath(written) ??
    args.fail(`no request can have the path ${quoted(written)}; write "%" as %25, and do not climb above "/"`)
  );
}
