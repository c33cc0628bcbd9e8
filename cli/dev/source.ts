// `dev` takes the command line of `run` where there is a configuration, and otherwise that of `serve`.
import { existsSync, readFileSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { parseArgs } from "node:util";
import type { Source } from "../../processes/parent/index.ts";
import { APPLICATION_FILE } from "../../settings/queries.ts";
import { parseWithDebugging, withDebugging } from "../debugging-flags.ts";
import { DEFAULT_FILE, requireProject, settingsFlags, sourceFrom } from "../options.ts";
import { SITE_OPTIONS } from "../serve/flags.ts";
import { siteSource } from "../serve/source.ts";
import { changeDirectory } from "../start-directory.ts";

/** Errs towards yes: such a file has always been run as an application that configures itself. */
const MAY_EXPORT_CONFIGURE = /(?<![.\w])configure\b|exports\.configure\b|export\s*\*|exports\s*=\s*require/;

/** `args` are the same arguments for a process that starts in the directory that -C has led to. */
export function devSource(given: string[]): { source: Source; args: string[] } {
  const options = { ...SITE_OPTIONS, ...settingsFlags };
  const { values, tokens } = parseArgs({ args: given, options, strict: false, tokens: true });
  const directory = typeof values.directory === "string" ? values.directory : undefined;
  const first = tokens.find(({ kind }) => kind !== "option");
  const target = first?.kind === "positional" ? first.value : undefined;
  if (values.config === undefined && isPlainApplication(resolve(directory ?? "."), target)) {
    const used = tokens.flatMap((token) =>
      token.kind === "option" && token.name === "directory"
        ? [token.index, token.index + Number(!token.inlineValue)]
        : [],
    );
    const args = given.filter((_word, index) => !used.includes(index));
    if (directory !== undefined) changeDirectory(directory);
    return { source: siteSource(args, "dev"), args };
  }
  const { flags, rest, args } = parseWithDebugging(given, settingsFlags);
  const source = sourceFrom(flags, rest);
  requireProject(source);
  return { source: withDebugging(source, flags), args };
}

function isPlainApplication(directory: string, target: string | undefined): boolean {
  const has = (name: string): boolean => existsSync(resolve(directory, name));
  if (target === undefined) return has("package.json") && !has(DEFAULT_FILE) && !has("redoubt.conf");
  if (!has(target)) return false;
  const path = resolve(directory, target);
  if (statSync(path).isDirectory()) return true;
  return APPLICATION_FILE.test(path) && !MAY_EXPORT_CONFIGURE.test(readFileSync(path, "utf8"));
}
