import { setTimeout as sleep } from "node:timers/promises";
import { processExists } from "../base/pids.ts";
import type { Status } from "../ipc/control.ts";
import { findServer, SERVER_HELP, serverFlags } from "./control-client.ts";
import { parseFlags, refuseMore } from "./options.ts";

const POLL_INTERVAL = 100;

export const help: string = `Usage: redoubt upgrade [OPTION...]

Moves a running server to the Redoubt that is now installed, under the same pid, and fails no
request. If the new code does not start, the server carries on as it was, and the exit status is 1.

${SERVER_HELP}`;

export default async function upgrade(args: string[]): Promise<number> {
  const { flags, rest } = parseFlags(args, serverFlags);
  refuseMore(rest);
  const { status, ask } = await findServer(flags);
  if (!status.version)
    throw new Error("this server runs Redoubt 0.1.0, which cannot upgrade in place; restart it once");
  await ask("upgrade").catch((error) => {
    throw new Error(`the upgrade failed, and the server carries on as it was: ${error.message}`);
  });
  const { version, upgrade: { failure } = {} } = await whenSettled(status.pid);
  if (failure) throw new Error(`a stand-in serves, as the parent could not start: ${failure}; mend that, and reload`);
  console.log(`upgraded from ${status.version} to ${version}`);
  return 0;
}

/** The parent answers nobody while it executes the new code. */
async function whenSettled(pid: number): Promise<Status> {
  for (;;) {
    const { status } = await findServer({ pid: String(pid) }).catch(() => ({ status: undefined }));
    if (status && (!status.upgrade || status.upgrade.failure)) return status;
    if (!processExists(pid)) throw new Error("the server has ended; see its log");
    await sleep(POLL_INTERVAL);
  }
}
