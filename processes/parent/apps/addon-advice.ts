// Recognises, in an app's output, an addon that was compiled for another Node, and says which line fixes it.
import { existsSync, readFileSync } from "node:fs";
import { dirname, isAbsolute, join } from "node:path";
import { realPathOf } from "../../../base/paths.ts";
import { shellWord } from "../../../base/shell.ts";
import type { Settings } from "../../../settings/model.ts";
import { configurationWord } from "../denials/lines.ts";

/** Node gives the addon's version first, and its own on the next line. */
const WRONG_VERSION = /^NODE_MODULE_VERSION (\d+)\. This version of Node\.js requires/;
/** Where an addon uses V8 directly, it may not get as far as that check. */
const WRONG_SYMBOLS = /\.node: undefined symbol: (_ZNK?(2v8|4node)|node_)|Module did not self-register/;

/** `runtime` is the Node that the app runs on. */
export function addonAdvice(line: string, runtime: string, remedies: Settings["remedies"]): string | undefined {
  const [, version] = WRONG_VERSION.exec(line) ?? [];
  if (!version && !WRONG_SYMBOLS.test(line)) return undefined;
  const node = otherNodes(runtime).find((other) => !version || other.version === version)?.path;
  const which = node ? "" : `, where FILE is the Node that installed it${version ? ` (its ABI is ${version})` : ""}`;
  const remedy =
    remedies === "flags"
      ? `add: --node ${shellWord(node ?? "FILE")}`
      : `add to the app's block: node ${configurationWord(node ?? "FILE")}`;
  return `an addon was built for another Node than ${runtime}; run npm rebuild with that one, or ${remedy}${which}`;
}

/** Those on the PATH and in the usual places. Their headers tell their version, so none has to be run. */
function otherNodes(runtime: string): { path: string; version?: string }[] {
  const places = [...(process.env.PATH ?? "").split(":").filter(isAbsolute), "/usr/local/bin", "/usr/bin"];
  const paths = new Set([...places.map((place) => realPathOf(join(place, "node"))), process.execPath]);
  return [...paths]
    .filter((path) => path !== runtime && existsSync(path))
    .flatMap((path) => {
      try {
        const header = readFileSync(join(dirname(path), "../include/node/node_version.h"), "latin1");
        return { path, version: /^#define NODE_MODULE_VERSION (\d+)/m.exec(header)?.[1] };
      } catch {
        return [];
      }
    });
}
