import { mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { basename, dirname, join, relative, resolve } from "node:path";
import { styleText } from "node:util";
import { codeOf, failure } from "../base/errors.ts";
import { shellWord } from "../base/shell.ts";
import { built, installationRoot, manifest } from "../native/installation.ts";
import { quoted } from "../settings/errors.ts";
import { NAME } from "./build/flavors.ts";
import { parseFlags, refuseMore, UsageError } from "./options.ts";
import { dockerfileFor, packInstallation, VENDORED_DOCKERFILE, VENDORED_PACKAGE } from "./vendor.ts";

export const help: string = `Usage: redoubt create NAME

Makes the directory NAME, with an application, its configuration, a test and a compose.yaml.
It serves https://127.0.0.1:8888, and needs no npm install on this machine. For others it has a copy of
Redoubt, in vendor/redoubt. NAME must not exist, or be empty.`;

const TEMPLATE = built("cli", "template");

export default function create(args: string[]): number {
  const [given, ...others] = parseFlags(args, {}).rest.filter((word) => word !== "--");
  refuseMore(others);
  if (!given) throw new UsageError("give the project a name, as in: redoubt create shop");
  const directory = resolve(given);
  const name = basename(directory);
  if (!NAME.test(name)) {
    throw new UsageError(`${quoted(name)} cannot name a project; use letters and digits, and between them . _ or -`);
  }

  requireVacant(directory, given);
  try {
    writeProject(directory, name);
  } catch (error) {
    for (const entry of namesIn(directory)) rmSync(join(directory, entry), { recursive: true, force: true });
    throw failure(`cannot make ${given}`, error);
  }
  const step = (command: string, effect: string): string =>
    `  ${styleText("bold", command.padEnd(16))}${styleText("dim", `# ${effect}`)}`;
  console.log(`Made ${given}. Next:

  ${styleText("bold", `cd ${shellWord(given)}`)}
${step("npm run dev", "serves https://127.0.0.1:8888, and reloads on save")}
${step("npm test", "starts the real server, and tests it")}
${step("npm install", "adds types for your editor, and TypeScript")}`);
  return 0;
}

function namesIn(directory: string): string[] {
  try {
    return readdirSync(directory);
  } catch (error) {
    if (codeOf(error) === "ENOENT") return [];
    throw failure(`cannot use ${directory}`, error);
  }
}

function requireVacant(directory: string, given: string): void {
  if (namesIn(directory).length > 0) throw new Error(`${given} exists and is not empty; choose another name`);
}

function writeProject(directory: string, name: string): void {
  const place = (path: string): string => {
    mkdirSync(dirname(join(directory, path)), { recursive: true });
    return join(directory, path);
  };
  for (const entry of readdirSync(TEMPLATE, { recursive: true, withFileTypes: true })) {
    if (!entry.isFile()) continue;
    const source = join(entry.parentPath, entry.name);
    // npm would leave a .gitignore out of the package.
    const path = relative(TEMPLATE, source).replace(/gitignore$/, ".gitignore");
    writeFileSync(place(path), readFileSync(source, "utf8").replaceAll("PROJECT_NAME", name), { flag: "wx" });
  }
  writeFileSync(place("package.json"), `${JSON.stringify(packageOf(name), undefined, 2)}\n`, { flag: "wx" });
  writeFileSync(place(VENDORED_PACKAGE), packInstallation(), { flag: "wx" });
  writeFileSync(place(VENDORED_DOCKERFILE), dockerfileFor(basename(VENDORED_PACKAGE)), { flag: "wx" });
  // These stand in for the dependency until npm install, and git ignores them.
  symlinkSync(installationRoot, place("node_modules/redoubt"));
  symlinkSync("../redoubt/bin/redoubt", place("node_modules/.bin/redoubt"));
}

function packageOf(name: string): object {
  const { typescript, "@types/node": nodeTypes } = manifest.dependencies;
  return {
    name: name.toLowerCase(),
    private: true,
    type: "module",
    scripts: {
      dev: "redoubt dev",
      start: "exec redoubt run",
      test: "node_modules/redoubt/bin/runtime --test --disable-warning=Warning",
      typecheck: "tsc",
      build: "redoubt build",
    },
    dependencies: { redoubt: `file:${VENDORED_PACKAGE}` },
    devDependencies: { "@types/node": nodeTypes, typescript },
  };
}
