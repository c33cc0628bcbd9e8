import { existsSync, realpathSync, statSync } from "node:fs";
import { basename, join, relative, resolve } from "node:path";
import { printable } from "../base/printable.ts";
import { mebibytes } from "../base/sizes.ts";
import { declarationsOf } from "../processes/parent/index.ts";
import { SettingsError } from "../settings/errors.ts";
import { readSettings } from "../settings/load.ts";
import { Archive } from "./build/archive.ts";
import { addProject, addServer } from "./build/contents.ts";
import { type Embedded, Layout } from "./build/embedded.ts";
import { isBuiltExecutable, OUTPUT_DIRECTORY, writeExecutable } from "./build/executable.ts";
import { BUILD_FILE, recipeFor } from "./build/flavors.ts";
import {
  CONFIG_HELP,
  directoryFlag,
  parseFlags,
  refuseMore,
  requireProject,
  settingsFlags,
  sourceFrom,
} from "./options.ts";
import { reportWarnings } from "./report.ts";

export const help: string = `Usage: redoubt build [OPTION...] [-c FILE | APP.ts]

Packs the runtime, the server and the project in this directory into one executable, which needs no Node.
Private keys, dot files and development dependencies are left out.

${CONFIG_HELP}
  -o, --output FILE    the executable (default: ${OUTPUT_DIRECTORY}/NAME, after this directory)
      --flavor NAME    a flavor from ${BUILD_FILE} (default: $REDOUBT_FLAVOR, or else the first)`;

export default async function build(args: string[]): Promise<number> {
  const { flags, rest } = parseFlags(args, {
    ...directoryFlag,
    config: settingsFlags.config,
    output: { type: "string", short: "o" },
    flavor: { type: "string" },
  });
  refuseMore(rest.slice(1));
  reportWarnings();
  const recipe = recipeFor(flags.flavor ?? (process.env.REDOUBT_FLAVOR || undefined));
  for (const [variable, value] of Object.entries(recipe.environment)) process.env[variable] ??= value;
  const source = sourceFrom({ config: flags.config ?? (rest.length > 0 ? undefined : recipe.config) }, rest);
  requireProject(source);
  const name = recipe.name ?? (basename(source.directory).replace(/^\W+|[^\w.-]/g, "") || "server");
  const output = flags.output ?? join(OUTPUT_DIRECTORY, name);
  if (existsSync(output) && !isBuiltExecutable(output)) {
    throw new Error(`${output} exists, and build did not make it; move it, or name another file with -o`);
  }

  const loaded = readSettings(source, await declarationsOf(source));
  const [app] = loaded.settings.apps;
  if (app) {
    const remedy = "deploy it with Compose or systemd, or load and mount the application";
    throw new SettingsError(app.at, `an app block cannot be built into an executable; ${remedy}`);
  }
  const archive = new Archive();
  addProject(archive, loaded, recipe.excluded);
  addServer(archive);
  const file = relative(source.directory, realpathSync(source.file));
  const description: Embedded = { name, flavor: recipe.flavor, file };
  archive.addFile(Layout.description, Buffer.from(JSON.stringify(description)));
  writeExecutable(resolve(output), archive.finish(name, recipe.environment));

  const size = mebibytes(statSync(output).size);
  console.log(printable(`built ${output} (${recipe.flavor ? `flavor ${recipe.flavor}, ` : ""}${size})`));
  return 0;
}
