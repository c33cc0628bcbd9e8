// Spells the lines that denials advise. Their paths and names come from a child, and must stay one word.
import { shellWord } from "../../../base/shell.ts";
import type { Settings } from "../../../settings/model.ts";

/** As a configuration file reads it back. */
export function configurationWord(text: string): string {
  if (/^[\w./@*+,-][\w./:@*%+,-]*$/.test(text)) return text;
  const escaped = text.replace(/["\\]/g, "\\$&").replace(/\$(?=\{)|^\$(?=\$*[A-Za-z_])/g, "$$$$");
  return `"${escaped.replace(/\p{Cc}/gu, "?")}"`;
}

function textOf(word: string): string {
  return word.startsWith('"') ? word.slice(1, -1).replace(/\\(.)/g, "$1") : word;
}

export function asAdvice(line: string, remedies: Settings["remedies"]): string {
  if (remedies !== "flags") return `add: ${line}`;
  const [, directory] = /^data (.*)$/.exec(line) ?? [];
  if (directory) return `add: --data ${shellWord(textOf(directory))}`;
  const [, host = "", port] = /^outbound (.*) (\w+)$/.exec(line) ?? [];
  if (port) return `add: --outbound ${shellWord(`${host.includes(":") ? `[${textOf(host)}]` : textOf(host)}:${port}`)}`;
  return `write a configuration with "redoubt init", and add to its app block: ${line}`;
}
