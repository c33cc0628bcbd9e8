// Writes a site's lines as a configuration file.
import { configurationWord } from "../../processes/parent/index.ts";
import type { Line } from "../serve/site.ts";

const HEADING = `# Paths start from the project's directory. "redoubt run" serves this, and so does "docker compose up", which sets the
# variables. When the sandbox denies something, the log names the line to add to the app block.
`;

export function configurationText(lines: readonly Line[]): string {
  const paragraphs = lines.map((line, index) => {
    const isApart = line.block || index === 0 || lines[index - 1]?.block;
    return [...(isApart ? [""] : []), ...textOf(line)].join("\n");
  });
  return `${HEADING}${paragraphs.join("\n")}\n`;
}

function textOf({ words, variables = [], comment, block }: Line): string[] {
  const written = words.map((word, index) => {
    const variable = variables[index - 1];
    return variable ? `\${${variable}:-${word}}` : configurationWord(word);
  });
  const line = `${written.join(" ")}${block ? " {" : ""}${comment ? `    # ${comment}` : ""}`;
  return block ? [line, ...block.flatMap(textOf).map((inner) => `\t${inner}`), "}"] : [line];
}
