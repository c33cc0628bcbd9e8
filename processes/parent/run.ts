import { Socket } from "node:net";
import { constants } from "node:os";
import { FORWARDED_SIGNALS } from "../../base/signals.ts";
import { giveMemoryBackSoon } from "../../native/garbage.compat.ts";
import { native } from "../../native/index.ts";
import type { ClusterNode } from "./cluster/node.ts";
import type { Source } from "./configuration.ts";
import { PARENT_TITLE } from "./pid-file.ts";
import { watchResolverFiles } from "./resolver-files.ts";
import { watchScriptRunner } from "./script-runner.ts";
import { Server } from "./server.ts";
import { ServerLog } from "./server-log.ts";
import { ServiceManager } from "./service-manager.ts";
import type { Invocation } from "./upgrade/stand-in.ts";
import { Upgrade } from "./upgrade/upgrade.ts";

export interface RunOptions extends Source {
  quiet: boolean;
  /** A socket to the program that started this one. It hears when the server is ready, and closing it stops the server. */
  supervisor?: number;
  /** Not called if there is a supervisor. */
  onReady?(): void;
  /** Set if the server can be upgraded. */
  invocation?: Invocation;
  /** Makes the server a front or a minion. */
  cluster?: (log: ServerLog) => ClusterNode;
}

/** Resolves with the exit status once the server has stopped. Rejects if it cannot start. */
export async function runServer(options: RunOptions): Promise<number> {
  const upgrade = new Upgrade(options.invocation);
  const manager = new ServiceManager();
  process.title = upgrade.isStandIn ? "redoubt: stand-in" : PARENT_TITLE;
  const log = new ServerLog(options.quiet);
  giveMemoryBackSoon();
  watchResolverFiles();
  const server = new Server({ source: options, log, upgrade, manager, node: options.cluster?.(log) });
  process.on("SIGHUP", () => void server.reload());
  process.on("SIGUSR1", () => void server.reloadCertificates());
  for (const signal of FORWARDED_SIGNALS) process.on(signal, () => server.forward(signal));
  for (const signal of ["SIGTERM", "SIGINT", "SIGQUIT"]) process.on(signal, () => server.stop(0, signal));
  watchScriptRunner((name) => server.stop(0, `${name}, which started it, has ended; to reload, run: redoubt reload`));
  // With its debugger disabled, Node leaves this signal blocked.
  native.unblockSignal(constants.signals.SIGUSR1);

  const fd = upgrade.isStandIn ? undefined : options.supervisor;
  const supervisor = fd === undefined ? undefined : new Socket({ fd });
  supervisor
    ?.on("error", () => {})
    .on("close", () => server.stop(0, "its supervisor has gone"))
    .resume();
  const outcome = await server.run((summary) => {
    manager.notify("READY");
    if (upgrade.isSuccessor) return;
    if (supervisor) supervisor.write(`${JSON.stringify(summary)}\n`);
    else options.onReady?.();
  });
  if (outcome !== "handed over") return outcome;
  upgrade.finish(fd === undefined ? [] : [fd]);
  return 0;
}
