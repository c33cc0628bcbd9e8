// Reads as much of sh as a package's start script tends to use. Nothing is run.
import { quoted } from "../../settings/errors.ts";

export interface ShellCommand {
  /** As they are written, with quotes and variables. */
  words: string[];
  /** What the command's output is piped to. */
  pipe: string[];
}

const DOUBLE_QUOTED = String.raw`"(?:[^"\\]|\\.)*"`;
const TOKEN = new RegExp(
  String.raw`#.*|2>&1|&&|\|\||(?:${DOUBLE_QUOTED}|'[^']*'|\\.|\$\{[^}]*\}|[^\s"'\\&|;<>()\x60])+|\S`,
  "gs",
);
const VARIABLE = String.raw`\$([A-Za-z_]\w*)|\$\{([A-Za-z_]\w*)(?::?[-=]([^}]*))?\}`;
const UNQUOTED_PIECE = new RegExp(String.raw`'([^']*)'|(${DOUBLE_QUOTED})|\\(.)|${VARIABLE}|\$[({]|\x60`, "gs");
const QUOTED_PIECE = new RegExp(String.raw`\\([$"\\\x60])|${VARIABLE}|\$[({]|\x60`, "g");

const needsShell = (text: string): Error => new Error(`its ${quoted(text)} needs a shell, and an app has none`);

/** The commands that `&&` or `;` join. Throws for whatever else only a shell can do. */
export function splitScript(script: string): ShellCommand[] {
  const commands: ShellCommand[] = [{ words: [], pipe: [] }];
  for (const [token] of script.matchAll(TOKEN)) {
    const { words, pipe } = commands.at(-1) as ShellCommand;
    if (token === "&&" || token === ";") commands.push({ words: [], pipe: [] });
    else if (token.startsWith("#") || token === "2>&1") continue;
    else if (token === "|" || pipe.length > 0) pipe.push(token);
    else if (/^(\|\||[&<>()`"'\\])$/.test(token)) throw needsShell(token);
    else words.push(token);
  }
  return commands.filter(({ words }) => words.length > 0);
}

/** Removes quotes and fills in variables. A word that is only a variable may become several, or none. */
export function expandWord(word: string, variables: Readonly<Record<string, string>>): string[] {
  const lookUp = (piece: string, bare?: string, braced?: string, fallback: string = ""): string => {
    const name = bare ?? braced;
    if (name === undefined) throw needsShell(piece);
    return (Object.hasOwn(variables, name) && variables[name]) || expandWord(fallback, variables).join(" ");
  };
  const withinQuotes = (text: string): string =>
    text.replace(QUOTED_PIECE, (piece, escaped, ...names) => escaped ?? lookUp(piece, names[0], names[1], names[2]));
  const text = word.replace(
    UNQUOTED_PIECE,
    (piece, single, double, escaped, bare, braced, fallback) =>
      single ?? escaped ?? (double ? withinQuotes(double.slice(1, -1)) : lookUp(piece, bare, braced, fallback)),
  );
  return word.startsWith("$") && !word.includes('"') ? text.split(/\s+/).filter(Boolean) : [text];
}
