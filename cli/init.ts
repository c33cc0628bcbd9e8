import { readFileSync, realpathSync } from "node:fs";
import { isAbsolute, join, relative } from "node:path";
import { failure } from "../base/errors.ts";
import { isWithin } from "../base/paths.ts";
import { printable } from "../base/printable.ts";
import { shellWord } from "../base/shell.ts";
import { loadSettings } from "../settings/load.ts";
import { applyChanges, type Changes, isTaken } from "./init/changes.ts";
import { configurationText } from "./init/configuration.ts";
import { composeFileOf, dockerfileOf, dockerignoreLines, obstacleToImage } from "./init/container.ts";
import { DEFAULT_FILE, UsageError } from "./options.ts";
import { report } from "./report.ts";
import { parseSiteFlags, SITE_HELP, type SiteFlags } from "./serve/flags.ts";
import { requireOwnDirectory } from "./serve/key-store.ts";
import { declarationsOf, describeSite, type Site, siteLines } from "./serve/site.ts";
import { packInstallation, VENDOR_DIRECTORY, VENDORED_DOCKERFILE, VENDORED_PACKAGE } from "./vendor.ts";

export const help: string = `Usage: redoubt init [FILE|DIRECTORY] [OPTION...] [-- ARG...]

Writes what "redoubt serve" with the same arguments stands for: ${DEFAULT_FILE}, a compose.yaml, and in
${VENDOR_DIRECTORY} what builds the image. They work on any machine. It overwrites nothing.

${SITE_HELP}`;

/** Compose takes the first of these that it finds. */
const COMPOSE_FILES = ["compose.yaml", "compose.yml", "docker-compose.yaml", "docker-compose.yml"];
const SECOND_COMPOSE_FILE = "compose.redoubt.yaml";
const ACME_CA_FILE = "conf/acme-ca.pem";

export default function init(args: string[]): number {
  const flags = parseSiteFlags(args);
  const project = realpathSync(flags.target.directory);
  const site = describeSite(flags, "init", { given: givenVariables(flags) });
  requireOwnDirectory(site.entry.directory);
  requireConfigurationSafe(site, project);
  const lines = [
    ...siteLines(site, { ...flags, acmeCa: flags.acmeCa && ACME_CA_FILE }, project),
    { words: ["outbound_strict", "yes"], comment: "code that you load later is held to its hosts, as the app is" },
  ];
  loadSettings({ file: ".", directory: project, environment: {}, declare: () => declarationsOf(lines, "init") });

  const changes: Changes = {
    files: new Map([[DEFAULT_FILE, configurationText(lines)]]),
    lists: new Map([[".gitignore", ["/.keymgr/", "/conf/secrets/", "/redoubt.log", "/redoubt.pid"]]]),
  };
  if (flags.acmeCa) changes.files.set(ACME_CA_FILE, readCa(flags.acmeCa));
  const obstacle = flags.node ? "--node names a file of this machine" : obstacleToImage(site, project);
  const compose = obstacle ? undefined : addContainer(changes, site, flags, project);
  const taken = [...changes.files.keys()].filter((name) => isTaken(join(project, name)));
  if (taken.length > 0) throw new Error(`init overwrites nothing; to start again, remove ${taken.join(", ")}`);
  const changed = applyChanges(changes, project);

  for (const notice of site.entry.notices) report(notice);
  if (obstacle) report(`there is no Compose file, because ${obstacle}`);
  const steps = [
    ...(project === process.cwd() ? [] : [`cd ${shellWord(relative(".", project))}`]),
    "redoubt run    # on this machine",
    ...(compose ? [`${compose} up --build    # or in a container, on any machine`] : []),
  ];
  console.log([`Wrote ${changed.join(", ")}. Next:`, "", ...steps.map((step) => `  ${printable(step)}`)].join("\n"));
  return 0;
}

/** Returns the command that runs Compose with the file. */
function addContainer({ files, lists }: Changes, site: Site, flags: SiteFlags, project: string): string {
  const has = (name: string): boolean => isTaken(join(project, name));
  // Beside a configuration, a compose.yaml is most likely from an earlier init.
  const hasOwn = has(SECOND_COMPOSE_FILE) || (COMPOSE_FILES.some(has) && !has(DEFAULT_FILE));
  const command = hasOwn ? `docker compose -f ${SECOND_COMPOSE_FILE}` : "docker compose";
  files.set(hasOwn ? SECOND_COMPOSE_FILE : "compose.yaml", composeFileOf(site, flags, command));
  files.set(VENDORED_DOCKERFILE, dockerfileOf(site, project));
  files.set(VENDORED_PACKAGE, packInstallation());
  // The project's own lists may leave out vendor or *.tgz.
  const kept = [`!${VENDORED_PACKAGE}`];
  lists.set(".dockerignore", [...dockerignoreLines(!has(".dockerignore")), ...kept]);
  lists.get(".gitignore")?.push(...kept);
  return command;
}

function givenVariables({ variables }: SiteFlags): Record<string, string> {
  return Object.fromEntries(
    variables.map(([name, value]) => {
      if (value !== undefined) return [name, value];
      throw new UsageError(`--env: the configuration needs a value for ${name}; a secret belongs in .env`);
    }),
  );
}

function requireConfigurationSafe({ data, entry }: Site, project: string): void {
  const file = join(project, DEFAULT_FILE);
  const path = data.find((each) => isWithin(file, isAbsolute(each) ? each : join(entry.directory, each)));
  if (path === undefined) return;
  throw new Error(
    `--data ${shellWord(path)} would let the app rewrite ${DEFAULT_FILE}; give its data a directory of its own`,
  );
}

function readCa(path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw failure(`--acme-ca: cannot read ${path}`, error);
  }
}
