import { resolve } from "node:path";
import type { Address, RunOptions, Source } from "../processes/parent/index.ts";
import { Front, Minion, TOKEN_VARIABLE, type TokenSource } from "../processes/parent/index.ts";
import { MAX_WORKERS } from "../settings/model.ts";
import { UsageError } from "./options.ts";
import { fromStartDirectory } from "./start-directory.ts";

export const clusterFlags = {
  badass: { type: "string", short: "b" },
  minion: { type: "string", short: "m", multiple: true },
  "token-file": { type: "string" },
  workers: { type: "string" },
} as const;

type Flags = Partial<Record<Exclude<keyof typeof clusterFlags, "minion"> | "config", string> & { minion: string[] }>;

/** Takes the token out of the environment, which workers inherit and the configuration can quote. */
export function clusterFrom(flags: Flags, rest: string[], source: Source): RunOptions["cluster"] {
  const { badass, minion, workers, "token-file": file } = flags;
  const value = process.env[TOKEN_VARIABLE];
  delete process.env[TOKEN_VARIABLE];
  const token = (): TokenSource => {
    // A front hides the token in whichever release it serves. A minion stays where it started.
    if (file) return { file: minion === undefined ? fromStartDirectory(file) : resolve(file) };
    if (value) return { value };
    throw new UsageError(`a cluster needs a token; give --token-file FILE, or set ${TOKEN_VARIABLE}`);
  };

  if (minion !== undefined) {
    if (badass !== undefined || flags.config !== undefined || rest.length > 0)
      throw new UsageError("a minion takes no -b, configuration or arguments; it gets everything from its front");
    const fronts = minion.map((each) => addressFrom("-m", each, 1));
    const options = { fronts, token: token(), workers: countFrom(workers) };
    return (log) => new Minion(source, options, log);
  }
  if (workers !== undefined)
    throw new UsageError(`--workers is for minions; here, write "workers N" in the configuration`);
  if (badass !== undefined) {
    const front = new Front(source, addressFrom("-b", badass, 0), token());
    return () => front;
  }
  if (file !== undefined) throw new UsageError("--token-file needs -b or -m");
  return undefined;
}

function addressFrom(flag: string, text: string, lowestPort: number): Address {
  const [, bracketed, plain, port] = /^(?:\[([\da-f:.]+)\]|([\w.-]+)):(\d{1,5})$/i.exec(text) ?? [];
  const host = bracketed ?? plain;
  if (host === undefined || Number(port) < lowestPort || Number(port) > 65_535)
    throw new UsageError(`${flag} takes HOST:PORT, as in 10.0.0.1:7443 or [::1]:7443, not ${JSON.stringify(text)}`);
  return { host, port: Number(port) };
}

function countFrom(text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  if (/^[1-9]\d*$/.test(text) && Number(text) <= MAX_WORKERS) return Number(text);
  throw new UsageError(`--workers takes a number from 1 to ${MAX_WORKERS}, not ${JSON.stringify(text)}`);
}
