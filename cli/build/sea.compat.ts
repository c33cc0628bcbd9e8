// Node's single executable applications, and what one needs in order to run files from disk. None of it is stable:
// node:sea, --build-sea, zstd in node:zlib, Module.runMain and module.registerHooks.
import { spawnSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import Module, { registerHooks } from "node:module";
import { join } from "node:path";
import { getAsset, getRawAsset, isSea } from "node:sea";
import { zstdDecompressSync } from "node:zlib";

export interface SeaOptions {
  /** An ES module. It and the other files are named from the directory in which the executable is built. */
  main: string;
  /** Each can be read under its file's name. */
  assets: readonly string[];
  nodeFlags: readonly string[];
  output: string;
}

export function buildSea(directory: string, { main, assets, nodeFlags, output }: SeaOptions): void {
  const config = {
    main,
    mainFormat: "module",
    output,
    assets: Object.fromEntries(assets.map((name) => [name, name])),
    execArgv: nodeFlags,
    // NODE_OPTIONS could load code ahead of the sandbox.
    execArgvExtension: "none",
    disableExperimentalSEAWarning: true,
  };
  writeFileSync(join(directory, "sea.json"), JSON.stringify(config));
  const { status, signal, stderr, error } = spawnSync(process.execPath, ["--build-sea", "sea.json"], {
    cwd: directory,
  });
  if (status !== 0) throw error ?? new Error(`Node could not make the executable: ${signal ?? String(stderr).trim()}`);
}

export function isSingleExecutable(): boolean {
  return isSea();
}

export function readTextAsset(name: string): string {
  return getAsset(name, "utf8");
}

export function readZstdAsset(name: string): Buffer {
  return zstdDecompressSync(getRawAsset(name));
}

/** Runs a file as `node FILE` would. */
export function runMain(path: string): void {
  Module.runMain(path);
}

/** Makes an import or a require fail as if the module were absent, whenever it resolves to a URL that `isHidden`. */
export function hideModules(isHidden: (url: string) => boolean): void {
  registerHooks({
    resolve(specifier, context, next) {
      const found = next(specifier, context);
      if (!isHidden(found.url)) return found;
      throw Object.assign(new Error(`Cannot find module '${specifier}'`), { code: "MODULE_NOT_FOUND" });
    },
  });
}
