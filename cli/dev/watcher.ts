import { type Dirent, type FSWatcher, readdirSync, watch } from "node:fs";
import { dirname, join, relative } from "node:path";
import { causeOf, codeOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { isWithin } from "../../base/paths.ts";
import type { LoadedSettings } from "../../settings/load.ts";
import { writablePathsOf, writablePathsOfWorkers } from "../../settings/queries.ts";

const SCRIPT = /\.([cm]?[jt]s|[jt]sx)$/;
const OTHER_SOURCE = /\.(json|ya?ml|conf|html|ejs|pug|hbs|njk|css|sql|graphql|wasm|node)$/;
/** Editors save in several steps, and tools change many files at once. */
const QUIET_TIME = 80;

/**
 * Notices saved sources. It watches directories, because editors replace files, and leaves out
 * node_modules, which Node's recursive watch would go through file by file. It scans synchronously,
 * so that no save falls between a load and its watch; chokidar misses those during its first scan.
 */
export class SourceWatcher {
  /** Takes the last path of a burst, from the working directory. */
  onChange?: (path: string) => void;
  /** Whatever their names, these files and all beneath these directories are sources. */
  #sources: string[];
  /** Where the application writes. A reload must not be able to cause the next. */
  #ignored: string[] = [];
  /** Where it writes among its own code, so that only scripts can be told from its output. */
  #mixed: string[] = [];
  #trees: string[];
  #watchers = new Map<string, FSWatcher>();
  #timer?: NodeJS.Timeout;

  constructor(directory: string, files: string[]) {
    this.#trees = [directory];
    this.#sources = files;
    this.#scan();
  }

  follow({ settings, files }: LoadedSettings): void {
    const modules = settings.modules.map(({ path }) => path);
    const { apps } = settings;
    const directories = apps.map(({ directory }) => directory.path);
    const variables = [settings, ...apps].flatMap(({ environmentFiles }) => environmentFiles.map(({ path }) => path));
    // One that is made later may count too.
    variables.push(...directories.map((directory) => join(directory, ".env")));
    const ofWorkers = writablePathsOfWorkers(settings);
    const ofApps = apps.flatMap(writablePathsOf);
    const holdsCode = (path: string): boolean => [...modules, ...directories].some((code) => isWithin(code, path));
    this.#sources = [...files, ...modules, ...variables, settings.files.assets];
    this.#trees = [settings.directory, ...modules.map(dirname), ...directories, settings.files.assets];
    this.#ignored = [...ofWorkers, ...ofApps].filter((path) => !holdsCode(path));
    this.#mixed = ofApps.filter(holdsCode);
    this.#scan();
  }

  /** Watches anew, since a directory may have been replaced by another of the same name. */
  #scan(): void {
    const previous = this.#watchers;
    this.#watchers = new Map();
    for (const tree of this.#trees) this.#watchTree(tree);
    for (const source of this.#sources) this.#watch(dirname(source));
    for (const watcher of previous.values()) watcher.close();
  }

  /** Returns whether any source is in it. */
  #watchTree(directory: string): boolean {
    if (this.#watchers.has(directory) || this.#isIgnored(directory)) return false;
    this.#watch(directory);
    return entriesOf(directory)
      .filter(({ name }) => !isPassedOver(name))
      .map((entry) => (entry.isDirectory() ? this.#watchTree : this.#isSource).call(this, join(directory, entry.name)))
      .includes(true);
  }

  #watch(directory: string): void {
    if (this.#watchers.has(directory)) return;
    try {
      // The slash makes it fail for a file.
      const watcher = watch(`${directory}/`, (_event, name) => name && this.#notice(directory, name));
      this.#watchers.set(
        directory,
        watcher.on("error", (error) => complain(directory, error)),
      );
    } catch (error) {
      complain(directory, error);
    }
  }

  #notice(directory: string, name: string): void {
    const path = join(directory, name);
    if (!this.#sources.includes(path) && (isPassedOver(name) || this.#isIgnored(path))) return;
    const wasDirectory = this.#watchers.has(path);
    const isInTree = this.#trees.some((tree) => isWithin(path, tree));
    if (!wasDirectory && !this.#isSource(path) && !(isInTree && this.#watchTree(path))) return;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => {
      this.#scan();
      this.onChange?.(relative(process.cwd(), path));
    }, QUIET_TIME);
  }

  #isSource(path: string): boolean {
    if (SCRIPT.test(path) || this.#sources.some((source) => isWithin(path, source))) return true;
    return OTHER_SOURCE.test(path) && !this.#mixed.some((directory) => isWithin(path, directory));
  }

  #isIgnored(path: string): boolean {
    return this.#ignored.some((directory) => isWithin(path, directory));
  }
}

function isPassedOver(name: string): boolean {
  return name.startsWith(".") || name === "node_modules";
}

function entriesOf(directory: string): Dirent[] {
  try {
    return readdirSync(directory, { withFileTypes: true });
  } catch {
    return [];
  }
}

function complain(directory: string, error: unknown): void {
  if (["ENOENT", "ENOTDIR", "EACCES"].includes(codeOf(error) ?? "")) return;
  log.warn(`changes in ${directory} will go unnoticed: ${causeOf(error)}`);
}
