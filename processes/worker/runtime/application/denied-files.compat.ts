// Landlock does not report what it denies, so this patches node:fs to log EACCES. The kernel still does the denying.
// Relies on those functions being writable, and on Node's own streams calling the patched ones.
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { ThrottledLog } from "../../../../base/log.ts";
import { quoted } from "../../../../settings/errors.ts";

type Operation = (...args: unknown[]) => unknown;

const OPERATIONS = ["open", "readFile", "writeFile", "appendFile", "readdir", "opendir", "copyFile", "mkdir"];
const denials = new ThrottledLog("files");

function report(error: unknown): void {
  const { code, path, syscall } = (error ?? {}) as NodeJS.ErrnoException;
  if (code !== "EACCES" || path === undefined) return;
  const remedy = "unless it holds a key, allow it with unveil and check its permissions";
  denials.write(`the sandbox denied ${syscall} of ${quoted(String(path))} (EACCES); ${remedy}`, { syscall });
}

function reportAndThrow(error: unknown): never {
  report(error);
  throw error;
}

function wrap(owner: object, name: string, around: (operation: Operation, args: unknown[]) => unknown): void {
  const apply = (operation: Operation, _self: unknown, args: unknown[]): unknown => around(operation, args);
  Reflect.set(owner, name, new Proxy(Reflect.get(owner, name) as Operation, { apply }));
}

export function reportDeniedFiles(): void {
  for (const name of OPERATIONS) {
    wrap(fs.promises, name, (operation, args) => (operation(...args) as Promise<unknown>).catch(reportAndThrow));
    wrap(fs, `${name}Sync`, (operation, args) => {
      try {
        return operation(...args);
      } catch (error) {
        return reportAndThrow(error);
      }
    });
    wrap(fs, name, (operation, args) => {
      const callback = args.at(-1);
      if (typeof callback !== "function") return operation(...args);
      return operation(...args.slice(0, -1), (...results: unknown[]) => {
        report(results[0]);
        callback(...results);
      });
    });
  }
  syncBuiltinESMExports();
}
