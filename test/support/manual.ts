// Reads the project's Markdown, for the tests that keep it true.
import { execFileSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";

export const root = join(import.meta.dirname, "../..");
export const read = (path) => readFileSync(join(root, path), "utf8");

/** What git tracks or would add, so that a new page is tested before its first commit. */
export const projectFiles = execFileSync(
  "git",
  ["-c", "safe.directory=*", "ls-files", "-z", "--cached", "--others", "--exclude-standard"],
  { cwd: root, encoding: "utf8" },
)
  .split("\0")
  .filter((path) => path && existsSync(join(root, path)));

export const pages = projectFiles.filter((path) => path.endsWith(".md"));

/** Splits a page into its fenced blocks, indented ones too, and the prose around them. */
export function parse(page) {
  const blocks = [];
  let prose = "";
  let open;
  for (const [index, line] of read(page).split("\n").entries()) {
    const [, indent, fence, info] = /^([\s>]*)(`{3,}|~{3,})([^`]*)$/.exec(line) ?? [];
    if (open && fence?.startsWith(open.fence) && !info.trim()) open = undefined;
    else if (open) open.code += `${line.startsWith(open.indent) ? line.slice(open.indent.length) : line}\n`;
    else if (fence) {
      const [language, ...options] = info.trim().split(/\s+/);
      open = { at: `${page}:${index + 1}`, indent, fence, language, options, code: "" };
      blocks.push(open);
    } else prose += `${line}\n`;
  }
  if (open) throw new Error(`${open.at}: the block is never closed`);
  return { blocks, prose };
}
