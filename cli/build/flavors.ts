// Reads conf/build.conf: KEY=VALUE lines, which hold for every flavor or, inside NAME { }, for one.
import { existsSync } from "node:fs";
import { failure } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { readLimited } from "../../base/read-limited.ts";
import { decodeText } from "../../settings/encoding.ts";
import { noticeAt, quoted, SettingsError, suggestion } from "../../settings/errors.ts";
import { MAX_CONFIGURATION_SIZE } from "../../settings/reader.ts";

export const BUILD_FILE = "conf/build.conf";
export const NAME = /^[A-Za-z0-9][\w.-]*$/;

export interface BuildOptions {
  flavor?: string;
  name?: string;
  config?: string;
  excluded: string[];
  environment: Record<string, string>;
}

type Change = (recipe: BuildOptions) => void;
type Key = (value: string, at: string) => Change;

function ignored(reason: string): Key {
  return (_value, at) => () => log.warn(noticeAt(at, `has no effect: ${reason}`));
}

const nothingIsCompiled = ignored("an application is not compiled");

/** Each checks its value, and returns the change that it makes. */
const KEYS: Record<string, Key> = {
  name(name, at): Change {
    if (!NAME.test(name)) throw new SettingsError(at, `${quoted(name)} is no name; use letters, digits and . _ -`);
    return (recipe) => Object.assign(recipe, { name });
  },
  config: (config) => (recipe) => Object.assign(recipe, { config }),
  exclude: (pattern) => (recipe) => recipe.excluded.push(pattern.replace(/^\.\/|\/$/g, "")),
  env(assignment, at): Change {
    const [, name, value] = /^([A-Za-z_]\w*)=(.*)$/.exec(assignment) ?? [];
    if (name === undefined) throw new SettingsError(at, "write it as: env=NAME=VALUE");
    return (recipe) => Object.assign(recipe.environment, { [name]: value });
  },
  cflags: nothingIsCompiled,
  cxxflags: nothingIsCompiled,
  ldflags: nothingIsCompiled,
  kore_source: nothingIsCompiled,
  kore_flavor: ignored("every build has every feature"),
  single_binary: ignored("build always makes one executable"),
  mime_add: ignored("write http_media_type in the server's configuration"),
};

function readBuildFile(): string {
  try {
    return existsSync(BUILD_FILE) ? decodeText(readLimited(BUILD_FILE, MAX_CONFIGURATION_SIZE)) : "";
  } catch (error) {
    throw failure(`cannot read ${BUILD_FILE}`, error);
  }
}

/** Without a name, it takes the first flavor, if there is one. */
export function recipeFor(wanted: string | undefined): BuildOptions {
  const { common, flavors } = parse(readBuildFile());
  const names = [...flavors.keys()];
  if (wanted !== undefined && !flavors.has(wanted)) {
    const known = names.length > 0 ? `${BUILD_FILE} has ${names.join(", ")}` : `declare it in ${BUILD_FILE}`;
    throw new Error(`there is no flavor ${quoted(wanted)}; ${known}`);
  }
  const recipe: BuildOptions = { flavor: wanted ?? names[0], excluded: [], environment: {} };
  for (const change of [...common, ...(flavors.get(recipe.flavor ?? "") ?? [])]) change(recipe);
  return recipe;
}

function parse(text: string): { common: Change[]; flavors: Map<string, Change[]> } {
  const common: Change[] = [];
  const flavors = new Map<string, Change[]>();
  let open: { at: string; changes: Change[] } | undefined;
  for (const [index, line] of text
    .split("\n")
    .map((each) => each.trim())
    .entries()) {
    const at = `${BUILD_FILE}:${index + 1}`;
    const [, flavor = ""] = /^(\S+?)\s*\{$/.exec(line) ?? [];
    const [, key, value = ""] = /^(\w+)\s*=\s*(.+)$/.exec(line) ?? [];
    if (line === "" || line.startsWith("#")) continue;
    if (line === "}" && open) {
      open = undefined;
    } else if (NAME.test(flavor) && !open) {
      open = { at, changes: flavors.getOrInsert(flavor, []) };
    } else if (key === undefined) {
      throw new SettingsError(at, `expected KEY=VALUE or ${open ? '"}"' : '"FLAVOR {"'}`);
    } else if (Object.hasOwn(KEYS, key)) {
      (open?.changes ?? common).push((KEYS[key] as Key)(value, at));
    } else {
      throw new SettingsError(at, `unknown key ${quoted(key)}${suggestion(key, Object.keys(KEYS))}`);
    }
  }
  if (open) throw new SettingsError(open.at, `the flavor is never closed; add a "}"`);
  return { common, flavors };
}
