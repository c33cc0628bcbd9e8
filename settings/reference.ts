// Writes docs/reference/directives.md from the directive table.
import { defaultSettings } from "./defaults.ts";
import type { Directive } from "./directive.ts";
import { ignoredDirectives } from "./directives/ignored.ts";
import { olderDirectives, topics } from "./directives/index.ts";
import { SIZE_UNITS, TIME_UNITS } from "./units.ts";

export const REGENERATE = "bin/runtime --no-warnings settings/reference.ts > docs/reference/directives.md";

const INTRODUCTION = `# Directives

<!-- Generated from the directive table by: ${REGENERATE} -->

Every directive, with the block that it belongs in and its default. One that names no block is global, and may stand
anywhere. [Configuration](configuration.md) has the grammar, the units of \`SIZE\` and \`TIME\`, and the rules for paths.
An \`EXPORT\` is a name that a loaded module exports.`;

/** A directive's default as it would be written in a file, if it has one that can be. */
export function writtenDefaultOf({ byDefault, usage }: Directive): string | undefined {
  const value = typeof byDefault === "function" ? byDefault(defaultSettings("/")) : undefined;
  if (typeof value === "boolean") return usage === "0|1" ? String(Number(value)) : value ? "yes" : "no";
  if (typeof value !== "number") return typeof value === "string" ? value : undefined;
  return usage === "TIME" ? TIME_UNITS.format(value) : usage === "SIZE" ? SIZE_UNITS.format(value) : String(value);
}

const syntaxOf = ({ name, usage }: Directive): string => `\`${`${name} ${usage}`.trim()}\``;
const blockOf = ({ scope }: Directive): string => (scope === "global" ? "" : scope);
const summaryOf = ({ summary, once }: Directive): string => (once ? `${summary} Only once.` : summary);

function defaultOf(directive: Directive): string {
  const written = writtenDefaultOf(directive);
  return typeof directive.byDefault === "string" ? directive.byDefault : written ? `\`${written}\`` : "";
}

function table(columns: Record<string, (directive: Directive) => string>, directives: readonly Directive[]): string {
  const headings = Object.keys(columns);
  const rows = directives.map((directive) => Object.values(columns).map((cell) => cell(directive)));
  return [headings, headings.map(() => "---"), ...rows]
    .map((cells) => `| ${cells.map((cell) => cell.replaceAll("|", "\\|")).join(" | ")} |`)
    .join("\n");
}

export function renderReference(): string {
  const columns = { Directive: syntaxOf, Block: blockOf, Default: defaultOf, Meaning: summaryOf };
  const parts = [
    INTRODUCTION,
    ...Object.entries(topics).flatMap(([topic, directives]) => [`## ${topic}`, table(columns, directives)]),
    "## Older spellings",
    table({ Spelling: syntaxOf, Block: blockOf, "Stands for": ({ summary }) => summary }, olderDirectives),
    "## Accepted without effect",
    "Each of these gives a one-line notice.",
    table({ Directive: syntaxOf, Why: summaryOf }, ignoredDirectives),
  ];
  return `${parts.join("\n\n")}\n`;
}

if (import.meta.main) process.stdout.write(renderReference());
