// Node has no way to set a process's resolver. It makes every connection through `dns.lookup`, which it reads from
// the module each time, so that is replaced.
import dns, { type LookupAddress, type LookupOptions } from "node:dns";
import { syncBuiltinESMExports } from "node:module";

type Options = number | LookupOptions | null | undefined;
type Callback = (error: Error | null, address?: string | LookupAddress[], family?: number) => void;

export function replaceLookup(
  lookUp: (hostname: string, options: Options) => Promise<LookupAddress | LookupAddress[]>,
): void {
  const lookup = (hostname: string, options: Options | Callback, callback?: Callback): void => {
    const done = (callback ?? options) as Callback;
    lookUp(hostname, typeof options === "function" ? {} : options).then(
      (found) => process.nextTick(done, null, ...(Array.isArray(found) ? [found] : [found.address, found.family])),
      (error) => process.nextTick(done, error),
    );
  };
  Object.assign(dns, { lookup: Object.assign(lookup, { [Symbol.for("nodejs.util.promisify.custom")]: lookUp }) });
  Object.assign(dns.promises, { lookup: lookUp });
  syncBuiltinESMExports();
}

/** For `dns.resolve` and its kin. Node binds them anew to each set of servers, but not the names that were imported. */
export function replaceNameServers(servers: string[]): void {
  dns.setServers(servers);
  syncBuiltinESMExports();
}
