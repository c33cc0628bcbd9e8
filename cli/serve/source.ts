import { realpathSync } from "node:fs";
import { join } from "node:path";
import { log } from "../../base/log.ts";
import { shellWord } from "../../base/shell.ts";
import type { Source } from "../../processes/parent/index.ts";
import { inspectHost } from "../../sandbox/host.ts";
import type { Declaration } from "../../settings/grammar.ts";
import { readSettings } from "../../settings/load.ts";
import { takeDebuggingFlags, withDebugging } from "../debugging-flags.ts";
import { UsageError } from "../options.ts";
import { giveCachesBack } from "./caches.ts";
import { parseSiteFlags, type SiteFlags } from "./flags.ts";
import { makeKeyStore, requireOwnDirectory } from "./key-store.ts";
import { declarationsOf, describeSite, type Site, siteLines } from "./site.ts";

/** The settings that the command line of `serve` stands for. `dev` takes the same. */
export function siteSource(args: string[], command: "serve" | "dev"): Source {
  const { flags: debugging, others } = takeDebuggingFlags(args);
  const flags = parseSiteFlags(others);
  const variables = { inherited: inheritedVariables(), given: givenVariables(flags) };
  const directory = realpathSync(flags.target.directory);
  const source = { file: ".", directory, startDirectory: flags.target.directory, environment: process.env, args: [] };

  /** Each reload looks at the project again. */
  function declare(announce?: (site: Site) => void): Declaration[] {
    const site = describeSite(flags, command, variables);
    requireOwnDirectory(site.entry.directory);
    announce?.(site);
    return declarationsOf(siteLines(site, flags, realpathSync(flags.target.directory)), "serve");
  }

  // A wrong flag must leave no store behind.
  readSettings({ ...source, declare });
  const keymgr = { words: ["privsep", "keymgr"], block: [{ words: ["root", makeKeyStore(flags)] }] };
  const caches = new Set<string>();
  process.on("exit", () => giveCachesBack(caches));
  const onSite = (site: Site): void => {
    for (const cache of site.caches) caches.add(join(site.entry.directory, cache));
    logSite(site);
  };
  const served: Source = {
    ...source,
    skipRunas: flags.skipRunas,
    skipChroot: !inspectHost().canChroot,
    amend(settings): void {
      settings.remedies = "flags";
    },
    declare: () => [...declare(onSite), ...declarationsOf([keymgr], "serve")],
  };
  return withDebugging(served, debugging);
}

function logSite({ entry: { options, script, args, notices }, caches, environmentFiles }: Site): void {
  for (const notice of notices) log.warn(notice);
  const facts = [
    `running: node ${[...options, script, ...args].map(shellWord).join(" ")}`,
    ...(environmentFiles.length > 0 ? [`with the variables of ${environmentFiles.join(" and ")}`] : []),
    ...(caches.length > 0 ? [`with ${caches.join(" and ")} writable as a cache`] : []),
  ];
  log.info(facts.join(", "));
}

/** bin/redoubt renames NODE_OPTIONS, so that what it loads does not run in the parent. */
function inheritedVariables(): Record<string, string> {
  const { NODE_ENV, REDOUBT_APP_NODE_OPTIONS: NODE_OPTIONS } = process.env;
  return { ...(NODE_ENV && { NODE_ENV }), ...(NODE_OPTIONS && { NODE_OPTIONS }) };
}

function givenVariables({ variables }: SiteFlags): Record<string, string> {
  const shell = { ...process.env, ...inheritedVariables() };
  return Object.fromEntries(
    variables.map(([name, value = shell[name]]) => {
      if (value === undefined) throw new UsageError(`--env: ${name} is not set here; write --env ${name}=VALUE`);
      return [name, value];
    }),
  );
}
