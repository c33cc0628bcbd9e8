interface Pooled {
  close(): void;
}

/** Idle HTTP/1.1 connections. The one that was used last goes first, so that the others can time out. */
export class Pool<Connection extends Pooled> {
  readonly idleTime: number;
  readonly #idle: Connection[] = [];
  #capacity: number;

  constructor(idleTime: number, capacity: number) {
    this.idleTime = idleTime;
    this.#capacity = capacity;
  }

  take(): Connection | undefined {
    return this.#idle.pop();
  }

  /** Returns false if there is no room. */
  offer(connection: Connection): boolean {
    return this.#idle.length < this.#capacity && this.#idle.push(connection) > 0;
  }

  remove(connection: Connection): void {
    const index = this.#idle.indexOf(connection);
    if (index >= 0) this.#idle.splice(index, 1);
  }

  /** Connections that are in use close when their requests end. */
  close(): void {
    this.#capacity = 0;
    for (const connection of this.#idle.splice(0)) connection.close();
  }
}
