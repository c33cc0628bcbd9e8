// The parent holds the listening sockets, the log files and the settings, and may be root.
//
// It never reads a private key or a client's bytes, and never imports application code. It trusts its
// configuration and nothing that a child sends: not messages, not output, not the contents of a log ring.
import { constants } from "node:os";
import { native } from "../../native/index.ts";
import type { LoadOptions } from "../../settings/load.ts";
import { Server } from "./server.ts";
import { ServerLog } from "./server-log.ts";

export interface RunOptions extends LoadOptions {
  quiet: boolean;
}

/** Resolves with the exit status once the server has stopped. Rejects if it cannot start. */
export function runServer(options: RunOptions): Promise<number> {
  process.title = "redoubt: parent";
  const server = new Server(options, new ServerLog(options.quiet));
  process.on("SIGHUP", () => server.reload());
  process.on("SIGUSR1", () => server.reloadCertificates());
  for (const signal of ["SIGTERM", "SIGINT", "SIGQUIT"]) process.on(signal, () => server.stop(0, signal));
  // With its debugger disabled, Node leaves this signal blocked.
  native.unblockSignal(constants.signals.SIGUSR1);
  return server.run();
}
