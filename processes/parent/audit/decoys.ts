// Things of the audit's own that no line lists, for probes to try: a directory, and peers on loopback.
import { randomInt, randomUUID } from "node:crypto";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { chmodSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer, type ListenOptions } from "node:net";
import { join } from "node:path";
import type { Attempt } from "../../../sandbox/attempts.ts";
import { makeTemporaryDirectory, removeTemporaryDirectory } from "../apps/temporary-directory.ts";

const DNS_HEADER = 12;

/** Their modes let anybody in, so that only the sandbox stands in the way. */
export class Decoys implements Disposable {
  readonly directory: string = makeTemporaryDirectory("audit", undefined);
  readonly file: string = join(this.directory, "unlisted");
  /** Whether the name server has heard a query. */
  wasQueried = false;
  readonly #host = `127.${randomInt(1, 255)}.${randomInt(256)}.${randomInt(1, 255)}`;
  readonly #open: { close(): unknown }[] = [];

  /** Resolves with the attempts on its peers. Of `ports`, it tries those that are free for it to listen on. */
  async open(ports: readonly number[]): Promise<Attempt[]> {
    writeFileSync(this.file, "");
    chmodSync(this.file, 0o644);
    chmodSync(this.directory, 0o1777);
    const onListed = await Promise.allSettled(ports.map((port) => this.#listen({ host: this.#host, port })));
    return [
      await this.#listen({ host: this.#host, port: 0 }),
      ...onListed.flatMap((outcome) => (outcome.status === "fulfilled" ? outcome.value : [])),
      await this.#listen({ path: join(this.directory, "socket"), writableAll: true }),
      await this.#listen({ path: `\0redoubt-audit-${randomUUID()}` }),
      await this.#serveNames(),
    ];
  }

  [Symbol.dispose](): void {
    for (const peer of this.#open) peer.close();
    removeTemporaryDirectory(this.directory, undefined);
  }

  async #listen(options: ListenOptions): Promise<Attempt> {
    const server = createServer({ pauseOnConnect: true }, (socket) => socket.destroy()).listen(options);
    await once(server, "listening");
    this.#open.push(server.on("error", () => {}));
    if (options.path) return { action: "connect", target: options.path };
    return { action: "connect", target: this.#host, port: (server.address() as AddressInfo).port };
  }

  async #serveNames(): Promise<Attempt> {
    const socket = createSocket("udp4", (query, { address, port }) => {
      this.wasQueried = true;
      if (query.length < DNS_HEADER) return;
      // "No such name", so that the probe need not wait.
      query.writeUInt16BE(0x8183, 2);
      socket.send(query, port, address);
    });
    await once(socket.bind(0, this.#host), "listening");
    this.#open.push(socket.on("error", () => {}));
    return { action: "query", target: this.#host, port: socket.address().port };
  }
}
