// Finds a running server's control socket, and talks to it.
import { globSync, readdirSync, realpathSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { failure } from "../base/errors.ts";
import {
  type ControlAnswers,
  type ControlRequest,
  controlDirectories,
  isPrivateTo,
  type Status,
} from "../ipc/control.ts";
import { directoryFlag } from "./options.ts";

/** A server that is paused must not keep the others from being found. */
const DISCOVERY_TIMEOUT = 5000;

export const serverFlags = {
  ...directoryFlag,
  config: { type: "string", short: "c" },
  pid: { type: "string", short: "p" },
} as const;

export const SERVER_HELP = `  -C, --directory DIR  of several servers, the one that runs in this directory; -c starts from it
  -c, --config FILE    of several servers, the one that runs this configuration
  -p, --pid PID        of several servers, the one whose parent has this pid`;

export interface FoundServer {
  status: Status;
  /** Rejects with the server's own reason. */
  ask<R extends ControlRequest>(request: R, argument?: string): Promise<ControlAnswers[R]>;
}

async function ask<R extends ControlRequest>(
  path: string,
  request: R,
  argument: string = "",
  signal?: AbortSignal,
): Promise<ControlAnswers[R]> {
  const socket = connect({ path, signal });
  socket.write(`${request} ${argument}\n`);
  const answer = await text(socket);
  if (answer === "") throw new Error("the server ended before it answered");
  const { body, failure: reason } = JSON.parse(answer);
  if (reason !== undefined) throw new Error(reason);
  return body;
}

/** Root finds every user's servers, and anyone else their own. */
function socketPaths(): string[] {
  const own = process.geteuid?.() ?? 0;
  const others =
    own === 0
      ? globSync(["/dev/shm/redoubt-*", "/tmp/redoubt-*"]).flatMap((path) => /-(\d+)$/.exec(path)?.[1] ?? [])
      : [];
  return [...new Set([own, ...others.map(Number)])]
    .flatMap((uid) => controlDirectories(uid).filter((directory) => isPrivateTo(uid, directory)))
    .flatMap(socketsIn);
}

/** A root without CAP_DAC_OVERRIDE, as under systemd or in a container, cannot list another user's directory. */
function socketsIn(directory: string): string[] {
  try {
    return readdirSync(directory).map((name) => join(directory, name));
  } catch {
    return [];
  }
}

export function nameOf({ isMinion, directory, file }: Pick<Status, "isMinion" | "directory" | "file">): string {
  return isMinion ? `a minion in ${directory}` : file;
}

export async function findServer({
  config,
  pid,
  directory,
}: Partial<Record<keyof typeof serverFlags, string>>): Promise<FoundServer> {
  let file: string | undefined;
  try {
    file = config && realpathSync(config);
  } catch (error) {
    throw failure(`cannot use ${config}`, error);
  }
  const paths = socketPaths().filter((path) => pid === undefined || path.includes(`/${pid}-`));
  const attempts = await Promise.allSettled(
    paths.map(
      async (path): Promise<FoundServer> => ({
        status: await ask(path, "status", "", AbortSignal.timeout(DISCOVERY_TIMEOUT)),
        ask: (request, argument) => ask(path, request, argument),
      }),
    ),
  );
  const found = attempts.flatMap((attempt) => (attempt.status === "fulfilled" ? attempt.value : []));
  const place = file ?? (directory === undefined ? undefined : process.cwd());
  const kind = file ? "file" : "directory";
  // Between repointing a link and the reload, the link leads to a release that the server does not run yet.
  const [chosen, ...others] = found.filter(
    ({ status }) => !place || [status[kind], status.next?.[kind]].includes(place),
  );
  if (!chosen) {
    const which = pid ? ` with pid ${pid}` : place ? ` ${file ? "on" : "in"} ${place}` : "";
    throw new Error(`no server${which} answers; start one with "redoubt run", or run this as the user who did`);
  }
  if (others.length === 0) return chosen;
  const choices = [chosen, ...others].map(({ status }) => `\n  --pid ${status.pid}    ${nameOf(status)}`);
  throw new Error(`several servers are running; choose one with -c FILE or:${choices.join("")}`);
}
