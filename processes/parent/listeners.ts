import { lookup } from "node:dns/promises";
import { once } from "node:events";
import { closeSync, lstatSync, rmSync } from "node:fs";
import { connect, isIPv6 } from "node:net";
import { causeOf, codeOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { realPathOf } from "../../base/paths.ts";
import type { InheritedSocket } from "../../ipc/handover.ts";
import { native } from "../../native/index.ts";
import { SettingsError } from "../../settings/errors.ts";
import type { Binding, Server, Settings } from "../../settings/model.ts";

export interface Listener {
  server: string;
  /** Its index among the server's bindings. */
  binding: number;
  /** The one worker that gets it, if not all do. */
  worker?: number;
  url: string;
  fd: number;
}

type Socket = Omit<InheritedSocket, "owner" | "key"> & { fd: number };

const ADVICE: Record<string, string> = {
  EADDRINUSE: "; stop the program that has it, or choose another",
  EACCES: "; ports below 1024 need root or CAP_NET_BIND_SERVICE",
  EADDRNOTAVAIL: "; no interface has this address",
};

/** The listening sockets. They outlive workers, so a reload never closes one under a client. */
export class Listeners {
  readonly #sockets = new Map<string, Socket>();

  /** Takes over a socket that another process has opened, for `open` to use in place of a new one. */
  adopt({ key, ...socket }: Omit<InheritedSocket, "owner">, fd: number): void {
    this.#sockets.set(key, { ...socket, fd });
  }

  sockets(): (Socket & { key: string })[] {
    return [...this.#sockets].map(([key, socket]) => ({ ...socket, key }));
  }

  /** Reuses the sockets that are open and adds the rest. Follow it with `retain`, even if it fails. */
  async open(settings: Settings): Promise<Listener[]> {
    const listeners: Listener[] = [];
    for (const server of settings.servers) {
      for (const [index, binding] of server.bindings.entries()) {
        const where = "path" in binding ? binding.path : `${binding.host} port ${binding.port}`;
        try {
          for (const fd of await this.#socketsFor(binding, `${server.name} ${index}`, listeners)) {
            const user = listeners.find((listener) => listener.fd === fd);
            if (user?.server === server.name && this.#isDualStack(fd)) continue;
            if (user) throw new Error("it is bound twice");
            native.listen(fd, settings.workers.backlog);
            const url = urlOf(server, binding, fd);
            listeners.push({ server: server.name, binding: index, worker: server.worker?.id, url, fd });
          }
        } catch (error) {
          if ("port" in binding && binding.isOptional && isAbsentAddress(error)) continue;
          const advice = ("port" in binding && ADVICE[codeOf(error) ?? ""]) || "";
          throw new SettingsError(binding.at, `cannot listen on ${where}: ${causeOf(error)}${advice}`);
        } finally {
          for (const { fd } of this.#sockets.values()) native.sharePort(fd, false);
        }
      }
    }
    for (const [key, { fd, activation }] of this.#sockets) {
      if (activation && !listeners.some((listener) => listener.fd === fd))
        log.warn(`no bind line names systemd's socket ${key}, so its clients wait in vain`);
    }
    return listeners;
  }

  /** Closes every other socket, except systemd's, which could not be opened again. `keepsFiles` if they are shared. */
  retain(listeners: readonly Listener[], keepsFiles: boolean = false): void {
    for (const [key, { fd, file, activation }] of this.#sockets) {
      if (activation || listeners.some((listener) => listener.fd === fd)) continue;
      this.#sockets.delete(key);
      closeSync(fd);
      if (file && !keepsFiles) rmSync(file, { force: true });
    }
  }

  #isDualStack(fd: number): boolean {
    return this.#sockets.values().some((socket) => socket.fd === fd && socket.activation?.isDualStack);
  }

  async #socketsFor(binding: Binding, name: string, taken: readonly Listener[]): Promise<number[]> {
    if ("path" in binding) return [await this.#unixSocket(binding.path)];
    const addresses = new Set((await lookup(binding.host, { all: true })).map(({ address }) => address));
    const sockets: number[] = [];
    for (const address of [...addresses]) {
      try {
        sockets.push(this.#tcpSocket(address, binding.port, name, taken));
      } catch (error) {
        // A name such as localhost has an IPv6 address even where IPv6 is off.
        addresses.delete(address);
        if (addresses.size === 0 || !isAbsentAddress(error)) throw error;
      }
    }
    return sockets;
  }

  #tcpSocket(address: string, port: number, name: string, taken: readonly Listener[]): number {
    const key = `${address} ${port || name}`;
    const existing = this.#sockets.get(key);
    if (existing) return existing.fd;
    // systemd's "ListenStream=443" is one socket for every address of both families.
    const both = address === "0.0.0.0" ? this.#sockets.get(`:: ${port}`) : undefined;
    if (both?.activation?.isDualStack) return both.fd;
    // Moving a port from one address to all of them needs the old socket and the new to share it for a moment.
    const outgoing = [...this.#sockets.values()].filter(
      (socket) => port !== 0 && socket.port === port && !taken.some(({ fd }) => fd === socket.fd),
    );
    for (const socket of outgoing) native.sharePort(socket.fd, true);
    const fd = native.bindTcp(address, port, outgoing.length > 0);
    this.#sockets.set(key, { fd, port });
    return fd;
  }

  async #unixSocket(path: string): Promise<number> {
    // Two releases can lead to one socket, through links to a directory that they share.
    const file = path.startsWith("@") ? undefined : realPathOf(path);
    const existing = this.#sockets.get(file ?? path);
    if (existing) return existing.fd;
    if (file && (await isStaleSocket(file))) rmSync(file);
    const fd = native.bindUnix(file ? path : `\0${path.slice(1)}`);
    this.#sockets.set(file ?? path, { fd, file });
    return fd;
  }
}

function isAbsentAddress(error: unknown): boolean {
  return ["EADDRNOTAVAIL", "EAFNOSUPPORT"].includes(codeOf(error) ?? "");
}

export async function isStaleSocket(path: string): Promise<boolean> {
  if (!lstatSync(path, { throwIfNoEntry: false })?.isSocket()) return false;
  const probe = connect(path);
  try {
    await once(probe, "connect");
    return false;
  } catch (error) {
    return codeOf(error) === "ECONNREFUSED";
  } finally {
    probe.destroy();
  }
}

function urlOf(server: Server, binding: Binding, fd: number): string {
  const [plain, secure] = binding.handler ? ["tcp", "tls"] : ["http", "https"];
  const scheme = server.tls ? secure : plain;
  if ("path" in binding) return `${scheme}+unix:${binding.path}`;
  const host = isIPv6(binding.host) ? `[${binding.host}]` : binding.host;
  return `${scheme}://${host}:${native.localAddress(fd)?.port}`;
}
