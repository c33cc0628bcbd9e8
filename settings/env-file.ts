// Reads a file of NAME=VALUE lines. Each value is the one that dotenv would give, but a line that dotenv would skip or
// cut short in silence is an error. The values are secrets, so no error repeats any of a line but its name.
import { decodeText, UNREADABLE } from "./encoding.ts";
import { SettingsError } from "./errors.ts";

const BLANK = String.raw`[^\S\n]*`;
const IGNORED = new RegExp(String.raw`${BLANK}(?:(?:#|;|//)[^\n]*)?(?:\n|$)`, "y");
const NAME = new RegExp(String.raw`${BLANK}(?:export[^\S\n]+)?([\w.-]+)(?:${BLANK}=|:(?=[^\S\n]))${BLANK}`, "y");
const REST_OF_LINE = new RegExp(String.raw`${BLANK}(?:#[^\n]*)?(?:\n|$)`, "y");
const UNQUOTED = /[^#\n]*/y;
const QUOTES = ["'", '"', "`"];

export function parseEnvFile(bytes: Buffer, path: string): Record<string, string> {
  const text = decodeText(bytes).replace(/\r\n?/g, "\n");
  const variables = new Map<string, string>();
  for (let start = 0; start < text.length; ) {
    const fail = (problem: string): never => {
      throw new SettingsError(`${path}:${text.slice(0, start).split("\n").length}`, problem);
    };
    const ignored = matchAt(IGNORED, text, start);
    if (ignored) {
      start += ignored[0].length;
      continue;
    }
    const [head, name = ""] =
      matchAt(NAME, text, start) ?? fail("expected NAME=VALUE; put quotes round a value of several lines");
    const written = valueAt(text, start + head.length);
    if (QUOTES.some((quote) => written.lastIndexOf(quote) === 0))
      fail(`the quote that opens the value of ${name} is not closed at the end of a line`);
    if (written.includes(UNREADABLE) || written.includes("\0"))
      fail(`the value of ${name} has a byte that is not text; save the file as UTF-8`);
    variables.set(name, unquoted(written.trim()));
    start += head.length + written.length;
  }
  return Object.fromEntries(variables);
}

function matchAt(sticky: RegExp, text: string, index: number): RegExpExecArray | null {
  sticky.lastIndex = index;
  return sticky.exec(text);
}

/** With its quotes. A backslash lets a value go on past a quote, and stays in it. */
function valueAt(text: string, start: number): string {
  const quote = text.charAt(start);
  let end = 0;
  for (let next = start; QUOTES.includes(quote); ) {
    next = text.indexOf(quote, next + 1);
    if (next < 0) break;
    if (matchAt(REST_OF_LINE, text, next + 1)) end = next + 1;
    if (text[next - 1] !== "\\") break;
  }
  return end > 0 ? text.slice(start, end) : (matchAt(UNQUOTED, text, start)?.[0] ?? "");
}

function unquoted(written: string): string {
  const quote = written.charAt(0);
  const value = QUOTES.includes(quote) && written.endsWith(quote) ? written.slice(1, -1) : written;
  return quote === '"' ? value.replaceAll("\\n", "\n").replaceAll("\\r", "\r") : value;
}
