// Learns what a command takes from its help, so that the two cannot disagree.

/** What can be offered for a word. */
export type Value = "file" | "directory" | "other";

export interface Option {
  /** With their dashes. */
  names: string[];
  /** Set if the next word is its value. */
  value?: Value;
  summary: string;
}

export interface Description {
  name: string;
  summary: string;
  options: Option[];
  /** The words that may follow it. Without any, it takes files. */
  choices: string[];
}

/** As in "  -c, --config FILE    the configuration", or "      --inspect[=PORT] let a debugger attach". */
const OPTION_LINE = /^ {2}(?: {4}(?=--))?(-\w(?:, --[\w-]+)?|--[\w-]+)(?:\[=\S+\]| ([A-Z]\S*))?(?: +(.*))?$/gm;
const HELP: Option = { names: ["-h", "--help"], summary: "explain this command" };

export function describeCommand(name: string, summary: string, help: string): Description {
  const options = [...help.matchAll(OPTION_LINE)].map(([, names = "", value, text = ""]) => ({
    names: names.split(", "),
    value: value === undefined ? undefined : kindOf(value),
    summary: text.replace(/(;| \().*/, ""),
  }));
  const choices = /^Usage: .* ([a-z]+(?:\|[a-z]+)+)$/m.exec(help)?.[1]?.split("|") ?? [];
  return { name, summary, options: [...options, HELP], choices };
}

function kindOf(placeholder: string): Value {
  if (placeholder.includes("FILE")) return "file";
  return placeholder.startsWith("DIR") ? "directory" : "other";
}
