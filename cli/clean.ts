import { globSync, readdirSync, rmdirSync, rmSync } from "node:fs";
import { printable } from "../base/printable.ts";
import { isBuiltExecutable, OUTPUT_DIRECTORY } from "./build/executable.ts";
import { DIRECTORY_HELP, directoryFlag, parseFlags, refuseMore } from "./options.ts";

export const help: string = `Usage: redoubt clean [-C DIRECTORY]

Removes the executables that build made in ${OUTPUT_DIRECTORY}/, and nothing else.

${DIRECTORY_HELP}`;

export default function clean(args: string[]): number {
  refuseMore(parseFlags(args, directoryFlag).rest);
  const executables = globSync(`${OUTPUT_DIRECTORY}/*`).filter(isBuiltExecutable);
  for (const path of executables) {
    rmSync(path);
    console.log(`removed ${printable(path)}`);
  }
  if (executables.length === 0) console.log("nothing to remove");
  else if (readdirSync(OUTPUT_DIRECTORY).length === 0) rmdirSync(OUTPUT_DIRECTORY);
  return 0;
}
