// Finds the place on a minion of each path that its front has named.
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { isWithin, realPathOf } from "../../../base/paths.ts";
import { MINION_DATA } from "../../../ipc/cluster/manifest.ts";
import { quoted, SettingsError } from "../../../settings/errors.ts";
import type { App, LocatedPath } from "../../../settings/model.ts";
import { dataNameOf } from "./data.ts";
import type { SharedSettings } from "./shared-settings.ts";

export class MinionPaths {
  /** Where the bundle lies: a directory of the store. */
  readonly tree: string;

  constructor(tree: string) {
    this.tree = tree;
  }

  inBundle(path: string): string {
    return join(this.tree, path).replace(/\/$/, "");
  }

  /** Undefined for data outside `top`, which is the front's name for the directory of the app or the workers. */
  data<T extends LocatedPath>(entry: T, top: string, app?: string): T | undefined {
    const name = dataNameOf(entry, top, app);
    return name === undefined ? undefined : { ...entry, path: join(dirname(dirname(this.tree)), MINION_DATA, name) };
  }

  /** For a path that is not in the bundle. A front cannot have a minion make it, or change its owner. */
  own({ path, at }: LocatedPath): LocatedPath {
    if (!existsSync(path)) throw new SettingsError(at, `this minion has no ${quoted(path)}; make it or mount it`);
    return { path, at };
  }

  app(sent: SharedSettings["apps"][number]): App {
    const top = sent.directory.path;
    const readable = (entry: LocatedPath): LocatedPath =>
      isWithin(entry.path, top) ? this.#bundled(entry) : this.own(entry);
    const data = sent.data.flatMap((entry) => this.data(entry, top, sent.name) ?? []);
    const unveiled = [
      ...sent.data.filter(({ path }) => !isWithin(path, top)).map((entry) => ({ ...entry, access: "rw" as const })),
      ...sent.sandbox.unveiled,
    ].map((entry) => ({ ...(entry.access === "r" ? readable(entry) : this.own(entry)), access: entry.access }));
    return {
      ...sent,
      directory: this.#bundled(sent.directory),
      node: sent.node && readable(sent.node),
      environmentFiles: [],
      data,
      sandbox: { ...sent.sandbox, unveiled },
    };
  }

  #bundled({ path, at }: LocatedPath): LocatedPath {
    const real = realPathOf(this.inBundle(path));
    if (!isWithin(real, this.tree)) throw new SettingsError(at, `${quoted(path)} leads out of the bundle`);
    return { path: real, at };
  }
}
