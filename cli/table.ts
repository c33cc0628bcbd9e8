import { stripVTControlCharacters, styleText } from "node:util";

/** Aligns the columns. The first row is the heading. */
export function table(rows: readonly (readonly string[])[]): string {
  const widthOf = (cell: string = ""): number => stripVTControlCharacters(cell).length;
  const widths = (rows[0] ?? []).map((_, column) => Math.max(...rows.map((row) => widthOf(row[column]))));
  const lines = rows.map((row) =>
    row
      .map((cell, column) => cell + " ".repeat((widths[column] ?? 0) - widthOf(cell)))
      .join("  ")
      .trimEnd(),
  );
  return lines.map((line, index) => (index === 0 ? styleText("bold", line) : line)).join("\n");
}
