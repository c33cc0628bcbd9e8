import { Server as HttpServer } from "node:http";
import type { AddressInfo, Server } from "node:net";
import { log } from "../../../ipc/log.ts";
import type { Settings } from "../../../settings/model.ts";
import { targetsOf } from "../../../settings/queries.ts";

/**
 * Most applications end by listening on a port. The sandbox would fail that, or with `pledge inet` open a
 * way round every rule. So where anything is mounted, HTTP servers only act as if they listened.
 */
export function standInForListening(settings: Settings): void {
  if (targetsOf(settings, "mount").length === 0) return;
  for (const { prototype } of [HttpServer, process.getBuiltinModule("node:https").Server]) {
    Object.assign(prototype, { listen: pretendToListen });
  }
}

function pretendToListen(this: Server, ...args: unknown[]): Server {
  const [first] = args;
  const port = Number((first as { port?: unknown } | undefined)?.port ?? first) || 0;
  const onListening = args.at(-1);
  log.info("the application's call to listen() opens no port; its requests come through mount");
  // With a wildcard address, Fastify would go on to list the network's interfaces, which the sandbox denies.
  this.address = (): AddressInfo => ({ address: "127.0.0.1", family: "IPv4", port });
  if (typeof onListening === "function") this.once("listening", onListening as () => void);
  process.nextTick(() => this.emit("listening"));
  return this;
}
