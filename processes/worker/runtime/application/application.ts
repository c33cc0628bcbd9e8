import { createRequire } from "node:module";
import { pathToFileURL } from "node:url";
import type { Configure } from "../../../../api/configuration.ts";
import { messageOf } from "../../../../base/errors.ts";
import type { Assignment } from "../../../../ipc/messages.ts";
import type { RingWriter } from "../../../../ipc/ring.ts";
import { built } from "../../../../native/installation.ts";
import { quoted, SettingsError, suggestion } from "../../../../settings/errors.ts";
import type { Declaration } from "../../../../settings/grammar.ts";
import type { ExportName } from "../../../../settings/model.ts";
import { currentRequest } from "../../core/current-request.ts";
import { withoutMountPoint } from "../../core/log-error.ts";
import { borrowedFiles } from "./borrowed-files.ts";
import { declare } from "./declarations.ts";
import { COMPILER, prepareImports } from "./modules.ts";

type Exports = Record<string, unknown>;
/** The slot of the log ring that records which handler is running. */
type Marker = Pick<RingWriter, "handler">;

/** One of the application's functions. The parent can tell that it was running if the worker dies. */
export interface Callable {
  readonly name: string;
  /** Any thenable that it returns becomes a Promise. */
  call(...args: unknown[]): unknown;
}

const API = built("api", "index.js");
// Both loaders get the module into their caches now, while the installation can still be read.
createRequire(import.meta.url)(API);

/** The loaded modules. */
export class Application {
  /** Counts the calls into application code, so that a cache can tell whether any has run. */
  static calls = 0;

  /** A handler's number in the log ring is its place here, from 1. */
  readonly handlerNames: string[] = [];
  /** What its `configure` gave. */
  declarations: Declaration[] = [];
  readonly #modules: Exports[] = [];
  readonly #ring: Marker;
  readonly #preparations: Promise<void>[] = [];

  private constructor(ring: Marker) {
    this.#ring = ring;
  }

  static async load({ settings, args, codeDirectories }: Assignment, ring: Marker): Promise<Application> {
    setVariables(settings.variables);
    const importModule = prepareImports(pathToFileURL(API), () =>
      borrowedFiles.loadablePath(built(COMPILER), codeDirectories.libraries),
    );
    const application = new Application(ring);
    process.on("exit", () => application.#noteHandlerAtExit());
    for (const { path, at, configures } of settings.modules) {
      try {
        const url = pathToFileURL(borrowedFiles.loadablePath(path, codeDirectories.application));
        const exports = await importModule(url.href);
        application.#modules.push(exports);
        if (configures) await application.#configure(exports, args, settings.directory);
      } catch (error) {
        throw new SettingsError(at, `cannot load ${path}: ${withoutMountPoint(describe(error))}`);
      }
    }
    return application;
  }

  async #configure({ configure }: Exports, args: readonly string[], directory: string): Promise<void> {
    if (typeof configure !== "function") throw new Error(`it exports no function "configure"`);
    const { declarations, values } = await declare(configure as Configure, args, directory);
    this.declarations = declarations;
    this.#modules.push(values);
  }

  /** Makes the worker's start wait for `preparation`, and fail with it. */
  startAfter(preparation: Promise<void>): void {
    // A route that throws ends the start before anything waits for this.
    preparation.catch(() => {});
    this.#preparations.push(preparation);
  }

  async prepared(): Promise<void> {
    await Promise.all(this.#preparations);
  }

  /** The first export of this name, in load order. */
  exported({ name, at }: ExportName): unknown {
    // A CommonJS module's exports may be visible only on its default.
    const tables = this.#modules.flatMap((exports) => [exports, Object(exports["module.exports"]) as Exports]);
    const table = tables.find((candidate) => Object.hasOwn(candidate, name));
    if (table) return table[name];
    // Kore's Python applications name the methods of an object, as in koreapp.index.
    const [, path, member = ""] = /^(.+)\.(.+)$/.exec(name) ?? [];
    const owner = path === undefined ? undefined : Object(this.exported({ name: path, at }));
    if (typeof owner?.[member] === "function") return owner[member].bind(owner);
    const hint = tables.length === 0 ? `; add "load FILE"` : suggestion(name, tables.flatMap(Object.keys));
    throw new SettingsError(at, `no loaded module exports ${quoted(name)}${hint}`);
  }

  callable(reference: ExportName): Callable {
    const value = this.exported(reference);
    if (typeof value !== "function")
      throw new SettingsError(reference.at, `the export ${quoted(reference.name)} is not a function`);
    return this.track(reference.name, value as (...args: unknown[]) => unknown);
  }

  track(name: string, action: (...args: never[]) => unknown): Callable {
    const number = this.handlerNames.indexOf(name) + 1 || this.handlerNames.push(name);
    const ring = this.#ring;
    const call = (...args: unknown[]): unknown => {
      Application.calls++;
      const outer = ring.handler;
      ring.handler = number;
      try {
        const result = action(...(args as never[]));
        return typeof (result as PromiseLike<unknown> | undefined)?.then === "function"
          ? this.#await(number, result)
          : result;
      } finally {
        ring.handler = outer;
      }
    };
    return { name, call };
  }

  #await(number: number, result: unknown): Promise<unknown> {
    const promise = Promise.resolve(result);
    const exchange = currentRequest.get();
    if (exchange) {
      const settled = (): void => {
        exchange.awaitedHandler = 0;
      };
      exchange.awaitedHandler = number;
      promise.then(settled, settled);
    }
    return promise;
  }

  /**
   * The ring names a handler only until its first await. Later, only the async context of the code that ends the
   * process can tell, and code that no waiting handler started is blamed on none.
   */
  #noteHandlerAtExit(): void {
    this.#ring.handler ||= currentRequest.get()?.awaitedHandler ?? 0;
  }
}

/**
 * Only now that the worker is confined, so that none of them can act on its start. As with dotenv, the environment wins.
 * TZ is there whether or not the operator has set it.
 */
function setVariables(variables: Record<string, string>): void {
  for (const [name, value] of Object.entries(variables)) {
    if (name === "TZ" || !Object.hasOwn(process.env, name)) process.env[name] = value;
  }
}

/** A load error's stack, which shows the offending line, without the frames of Node's loader and of the server. */
function describe(error: unknown): string {
  const stack = error instanceof Error ? error.stack : undefined;
  return stack?.replace(/\n\s+at .*(node:internal|\/dist\/(processes|base)\/).*/g, "") ?? messageOf(error);
}
