import type { AddressInfo, ListenOptions, Server } from "node:net";
import { log } from "../../../../base/log.ts";
import type { Settings } from "../../../../settings/model.ts";
import { targetsOf } from "../../../../settings/queries.ts";

const { Server: HttpServer } = process.getBuiltinModule("node:http");

const LOOPBACK = "127.0.0.1";

/**
 * Most applications call listen(). The sandbox would fail that, or with `pledge inet` it would open a port that
 * bypasses every rule. So if anything is mounted, this patches listen() on the prototypes of Node's HTTP and HTTPS
 * servers to open nothing.
 */
export function stubListen(settings: Settings): void {
  if (targetsOf(settings, "mount").length === 0) return;
  for (const { prototype } of [HttpServer, process.getBuiltinModule("node:https").Server]) {
    Object.assign(prototype, { listen: listenStub });
  }
}

function listenStub(this: Server, ...args: unknown[]): Server {
  const [first] = args;
  const options: ListenOptions = typeof first === "object" && first !== null ? first : { port: Number(first) };
  const onListening = args.at(-1);
  log.info("the application's call to listen() opens no port; its requests come through mount");
  // Fastify goes on to list the interfaces behind a wildcard, or to resolve a name. The sandbox denies both.
  Reflect.set(options, "host", LOOPBACK);
  this.address = (): AddressInfo => ({ address: LOOPBACK, family: "IPv4", port: Number(options.port) || 0 });
  if (typeof onListening === "function") this.once("listening", onListening as () => void);
  process.nextTick(() => this.emit("listening"));
  return this;
}
