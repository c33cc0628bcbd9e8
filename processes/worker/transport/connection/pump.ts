import { native, PumpEvent } from "../../../../native/index.ts";
import { logError } from "../../core/log-error.ts";
import { Connection, type ProtocolFactory } from "./connection.ts";
import { evictAfter, logEvictions } from "./eviction.ts";
import { OutgoingConnection } from "./outgoing.ts";

const INPUT_BYTES = 1024 * 1024;
const MAX_EVENTS = 1024;
/** Deadlines are looked at this often, so that no request needs a timer of its own. */
const SWEEP_INTERVAL = 250;

/** Turns the native pump's events into calls on connections. */
export class Pump {
  onClose?: () => void;
  readonly #input = Buffer.allocUnsafeSlow(INPUT_BYTES);
  readonly #events = new Int32Array(4 * MAX_EVENTS);
  readonly #connections = new Set<Connection>();
  /** The same by id, which is quicker to look up for every event. */
  readonly #byId: (Connection | undefined)[] = [];
  #drained?: PromiseWithResolvers<void>;

  get size(): number {
    return this.#connections.size;
  }

  start(sendTimeout: number): void {
    native.pump.start(this.#input, this.#events, (count) => this.#deliver(count));
    setInterval(() => {
      const now = performance.now();
      for (const connection of this.#connections) connection.checkTime(now, SWEEP_INTERVAL, sendTimeout);
      OutgoingConnection.checkDeadlines(now);
    }, SWEEP_INTERVAL);
  }

  /** Returns the new connection's id, or minus errno. */
  accept(listener: number, factory: ProtocolFactory): number {
    const id = native.pump.accept(listener, factory.context);
    if (id < 0) return id;
    // Read now, because the address is unavailable once a connection has been reset.
    const connection = new Connection(id, native.remoteAddress(id));
    this.#connections.add(connection);
    this.#byId[id] = connection;
    factory.start(connection);
    return id;
  }

  retireWhere(applies: (connection: Connection) => boolean): void {
    for (const connection of this.#connections) if (applies(connection)) connection.retire();
  }

  /** Resolves once every connection has ended. Those that outlast `timeout` are cut off. */
  drain(timeout: number, isStopping: boolean): Promise<void> {
    this.#drained ??= Promise.withResolvers();
    if (this.size === 0) this.#drained.resolve();
    this.retireWhere((connection) => !connection.isRetiring);
    if (isStopping) for (const connection of this.#connections) connection.stop();
    setTimeout(logEvictions, timeout, this.#connections, isStopping ? "worker_stop_timeout" : "worker_drain_timeout");
    evictAfter(timeout, this.#connections, this.#connections);
    return this.#drained.promise;
  }

  #deliver(count: number): void {
    const events = this.#events;
    for (let index = 0; index < 4 * count; index += 4) {
      const event = events[index] as number;
      const id = events[index + 1] as number;
      const offset = events[index + 2] as number;
      const length = events[index + 3] as number;
      const client = this.#byId[id];
      try {
        if (client) this.#handle(client, event, offset, length);
        else OutgoingConnection.byId(id)?.handle(event, this.#input, offset, length);
      } catch (error) {
        logError("a connection failed", error);
        if (client) client.destroy(true);
        else OutgoingConnection.byId(id)?.destroy();
      }
    }
  }

  #handle(connection: Connection, event: number, offset: number, length: number): void {
    if (event === PumpEvent.Close) return this.#forget(connection);
    if (!connection.isOpen) return;
    const { protocol } = connection;
    connection.checkWaiters();
    if (event === PumpEvent.Data) protocol.received(this.#input, offset, offset + length);
    else if (event === PumpEvent.Drain) connection.onDrained();
    else if (event === PumpEvent.End) protocol.peerEnded();
    else if (event === PumpEvent.Hello) protocol.helloReceived?.();
    else if (event === PumpEvent.Sign) protocol.signatureNeeded?.();
    else protocol.secured?.();
  }

  #forget(connection: Connection): void {
    this.#connections.delete(connection);
    this.#byId[connection.id] = undefined;
    this.onClose?.();
    if (this.size === 0) this.#drained?.resolve();
    connection.onClosed();
  }
}
