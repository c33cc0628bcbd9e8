// A step of the Dockerfile that `redoubt init` writes. It fails the build if a secret's file or a key would be in the image.
// It runs in the copy of the project, and its arguments are the paths that a later step removes.
import { existsSync, globSync, readFileSync } from "node:fs";
import { dirname, relative, resolve } from "node:path";
import { messageOf } from "../base/errors.ts";
import { isWithin, realPathOf } from "../base/paths.ts";
import { printable } from "../base/printable.ts";
import { decodeText } from "../settings/encoding.ts";
import { parseStatements } from "../settings/grammar.ts";
import type { LocatedPath } from "../settings/model.ts";
import { Words } from "../settings/words.ts";

const CONFIGURATION = "conf/redoubt.conf";
const project = process.cwd();
/** Where the container's server starts. Compose mounts the project's conf there. */
const start = dirname(project);
/** As the image sets it. */
const environment = { ...process.env, REDOUBT_APP: project };

const solePath = (words: Words): string => words.rest();
const secondWord = (words: Words): string => words.word() && words.word();
const PATH_READERS = new Map<string, (words: Words) => string>([
  ...["include", "directory", "certfile", "certkey", "acme_dns_key"].map((name) => [name, solePath] as const),
  ...["secret", "acme_external_account"].map((name) => [name, secondWord] as const),
]);

interface NamedPath extends LocatedPath {
  name: string;
}

/** Takes each line by itself. The whole may load only with the variables that the container will have. */
function pathsInConfiguration(file: string, seen: Set<string> = new Set()): NamedPath[] {
  if (seen.has(realPathOf(file))) return [];
  seen.add(realPathOf(file));
  const lines = decodeText(readFileSync(file)).split(/\r*\n|\r/);
  return lines.flatMap((line, index) => {
    const name = /\S+/.exec(line)?.[0] ?? "";
    const read = PATH_READERS.get(name);
    if (!read) return [];
    const at = `${file}:${index + 1}`;
    try {
      return [...parseStatements(line, file, environment)].flatMap((statement) => {
        const path = read(new Words(statement, "", { environment, notices: [] }));
        if (name !== "include") return { name, path, at };
        const included = globSync(inProject(resolve(start, path))).sort();
        return included.flatMap((each) => pathsInConfiguration(relative(project, each), seen));
      });
    } catch (error) {
      const cause = messageOf(error).replace(`${file}:1: `, "");
      console.error(printable(`${at}: cannot tell whether this line puts a secret in the image: ${cause}`));
      return [];
    }
  });
}

/** The sources of Compose's secrets, which the configuration knows only as /run/secrets/NAME. */
function pathsInCompose(file: string): NamedPath[] {
  const text = readFileSync(file, "utf8").replace(/(^|[ \t])#.*/gm, "");
  const [section = ""] = /^secrets:.*(?:[\r\n]+[ \t].*)*/m.exec(text) ?? [];
  const sources = [...section.matchAll(/\bfile:\s+(["']?)(.+?)\1\s*(?:[,}]|$)/gm)];
  return sources.map(([, , path = ""]) => ({ name: "secrets", path, at: file }));
}

function inProject(path: string): string {
  return isWithin(path, resolve(start, "conf")) ? resolve(project, relative(start, path)) : path;
}

function problems(removed: readonly string[]): string[] {
  if (!existsSync(CONFIGURATION)) {
    return [`the build needs ${CONFIGURATION} to keep secrets out; end .dockerignore with: !${CONFIGURATION}`];
  }
  const named = [
    ...pathsInConfiguration(CONFIGURATION),
    ...globSync("{,docker-}compose*.{yaml,yml}").flatMap(pathsInCompose),
  ];
  const isDirectory = ({ name }: NamedPath): boolean => name === "directory";
  const bases = [start, project, ...named.filter(isDirectory).map(({ path }) => resolve(start, path))];
  const staysInImage = (path: string): boolean =>
    isWithin(path, project) && existsSync(path) && !removed.some((top) => isWithin(path, resolve(top)));
  return named
    .filter((each) => !isDirectory(each))
    .flatMap(({ name, path, at }) => {
      const file = bases.map((base) => realPathOf(inProject(resolve(base, path)))).find(staysInImage);
      if (!file) return [];
      const remedy = "move it to conf/secrets, or list it in .dockerignore";
      return `${at}: ${name}: ${relative(project, file)} would be copied into the image; ${remedy}`;
    });
}

for (const problem of problems(process.argv.slice(2))) {
  console.error(printable(problem));
  process.exitCode = 1;
}
