import type { AddressInfo, ListenOptions, Server } from "node:net";
import { log } from "../../../../base/log.ts";
import type { Settings } from "../../../../settings/model.ts";
import { targetsOf } from "../../../../settings/queries.ts";
import type { Exchange } from "../../core/exchange.ts";

const { Server: HttpServer } = process.getBuiltinModule("node:http");

const { close: realClose } = HttpServer.prototype;

const LOOPBACK = "127.0.0.1";
const FIRST_DYNAMIC_PORT = 49_152;

/** What a server has in place of a listening socket. */
interface Listener {
  address: AddressInfo | string;
  activeRequests: number;
  /** Set once the server has been closed. */
  onIdle?: () => void;
}

const listeners = new WeakMap<Server, Listener>();
const ports = dynamicPorts();

/**
 * Most applications call listen(). The sandbox would fail that, or with `pledge inet` it would open a port that
 * bypasses every rule. So if anything is mounted, this patches listen() on the prototypes of Node's HTTP and HTTPS
 * servers to open nothing.
 */
export function stubListen(settings: Settings): void {
  if (targetsOf(settings, "mount").length === 0) return;
  for (const { prototype } of [HttpServer, process.getBuiltinModule("node:https").Server]) {
    Object.assign(prototype, { listen: listenStub, close: closeStub, address: addressStub });
    Object.defineProperty(prototype, "listening", { get: isListening, configurable: true });
  }
}

/** Keeps a server's "close" event back until the exchange has finished, as an open connection would. */
export function delayClose(server: Server, exchange: Exchange): void {
  const listener = listeners.get(server);
  if (!listener) return;
  listener.activeRequests++;
  exchange.onFinish(() => {
    if (--listener.activeRequests === 0) listener.onIdle?.();
  });
}

function listenStub(this: Server, ...args: unknown[]): Server {
  if (listeners.has(this)) {
    throw Object.assign(new Error("listen() has been called twice without close()"), {
      code: "ERR_SERVER_ALREADY_LISTEN",
    });
  }
  const options = optionsOf(args[0]);
  const onListening = args.at(-1);
  log.info("the application's call to listen() opens no port; its requests come through mount");
  // Fastify goes on to list the interfaces behind a wildcard, or to resolve a name. The sandbox denies both.
  Reflect.set(options, "host", LOOPBACK);
  const address = options.path ?? {
    address: LOOPBACK,
    family: "IPv4",
    port: Number(options.port) || ports.next().value,
  };
  const listener = { address, activeRequests: 0 };
  listeners.set(this, listener);
  if (typeof onListening === "function") this.once("listening", onListening as () => void);
  options.signal?.addEventListener("abort", () => this.close(), { once: true });
  process.nextTick(() => listeners.get(this) === listener && this.emit("listening"));
  return this;
}

function optionsOf(first: unknown): ListenOptions {
  if (typeof first === "object" && first !== null) return first;
  return typeof first === "string" && Number.isNaN(Number(first)) ? { path: first } : { port: Number(first) };
}

/** Code that asks for port 0 takes 0 in the answer for a failure. */
function* dynamicPorts(): Generator<number, never> {
  for (let count = 0; ; count++) yield FIRST_DYNAMIC_PORT + (count % (65_536 - FIRST_DYNAMIC_PORT));
}

function closeStub(this: Server, callback?: (error?: Error) => void): Server {
  const listener = listeners.get(this);
  if (!listener) return realClose.call(this, callback);
  listeners.delete(this);
  if (typeof callback === "function") this.once("close", callback);
  // Without a callback, which it would tell that the server is not running.
  listener.onIdle = (): void => void realClose.call(this);
  if (listener.activeRequests === 0) listener.onIdle();
  return this;
}

function addressStub(this: Server): Listener["address"] | null {
  return listeners.get(this)?.address ?? null;
}

function isListening(this: Server): boolean {
  return listeners.has(this);
}
