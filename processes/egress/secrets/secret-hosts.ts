// Picks out the connections that are meant for a secret's host.
import { closeSync } from "node:fs";
import { connect, isIP, type LookupFunction, Socket } from "node:net";
import { pipeline } from "node:stream";
import { createSecureContext } from "node:tls";
import { ThrottledLog } from "../../../base/log.ts";
import type { SecretsConfig } from "../../../ipc/secrets.ts";
import { PeerList } from "../../../sandbox/peer-list.ts";
import type { SecretHost } from "../../../settings/model.ts";
import type { AllowedConnection } from "../gateway.ts";
import type { Names } from "../names.ts";
import { Authority } from "./authority.ts";
import { isIncomplete, serverNameIn } from "./client-hello.ts";
import { Credentials } from "./credentials.ts";
import { HANDSHAKE_TIMEOUT, Terminator } from "./terminator.ts";
import { readValue } from "./value.ts";

/** Each holds at most a head, a collected body and the buffers of its streams. */
export const MAX_CONNECTIONS = 1024;
/** A shorter value turns up in ordinary text. */
const SHORT_VALUE = 8;

export class SecretHosts {
  /** Of the CA, as PEM. */
  readonly certificate: string;
  readonly #hosts: SecretHost[];
  readonly #plainPeers: PeerList;
  readonly #credentials: Credentials;
  readonly #terminator: Terminator;
  readonly #log = new ThrottledLog("secrets");
  #connections = 0;

  /** For `memory`, see Authority. */
  constructor({ secrets, headers, plainPeers, trusted }: SecretsConfig, names: Names, memory: number) {
    const authority = new Authority(memory);
    this.certificate = authority.certificate;
    this.#hosts = secrets.flatMap(({ hosts }) => hosts);
    this.#plainPeers = new PeerList(plainPeers);
    this.#credentials = new Credentials(secrets, headers);
    this.#terminator = new Terminator(authority, {
      credentials: this.#credentials,
      trust: createSecureContext({ ca: trusted }),
      lookup: lookupThrough(names),
      warn: (problem) => this.#log.write(problem),
    });
  }

  /** Takes over the descriptor. If it throws, the secret keeps the value that it had. */
  read(name: string, fd: number): void {
    try {
      const value = readValue(fd, name);
      this.#credentials.set(name, value);
      if (value.length < SHORT_VALUE) this.#log.write(`${name} is so short that other text may be taken for it`);
    } finally {
      closeSync(fd);
    }
  }

  /** See Interceptor. */
  intercept({ address, port, names }: AllowedConnection): ((fd: number) => void) | undefined {
    const hosts = [address, ...names].filter((name) =>
      this.#hosts.some((each) => each.host === name && each.port === port),
    );
    const [first] = hosts;
    if (first === undefined) return undefined;
    const isShared = this.#plainPeers.allows(address, port, names);
    return async (fd) => {
      const socket = this.#admit(fd);
      if (!socket) return;
      // Several names have this address, and only the client knows which one it means.
      const meant = isShared || hosts.length > 1 ? ((await peekServerName(socket)) ?? address) : first;
      if (socket.destroyed) return;
      if (isShared && !hosts.includes(meant)) relay(socket, address, port);
      else this.#terminator.accept(socket, { host: hosts.includes(meant) ? meant : first, port });
    };
  }

  #admit(fd: number): Socket | undefined {
    if (this.#connections >= MAX_CONNECTIONS) {
      this.#log.write(`a connection was closed, as ${MAX_CONNECTIONS} to the hosts of secrets are open`);
      closeSync(fd);
      return undefined;
    }
    const socket = new Socket({ fd, readable: true, writable: true });
    this.#connections++;
    return socket.on("error", () => {}).once("close", () => this.#connections--);
  }
}

function lookupThrough(names: Names): LookupFunction {
  return (name, { all }, done) => {
    const succeed = (addresses: string[]): void => {
      const found = addresses.map((address) => ({ address, family: isIP(address) }));
      if (!found[0]) done(new Error(`${name} has no address`), []);
      else done(null, all ? found : found[0].address, found[0].family);
    };
    names.lookUp(name, 0, true).then(succeed, (error) => done(error, []));
  };
}

/** Leaves the bytes to be read again. */
function peekServerName(socket: Socket): Promise<string | undefined> {
  const { promise, resolve } = Promise.withResolvers<string | undefined>();
  const timer = setTimeout(() => socket.destroy(), HANDSHAKE_TIMEOUT);
  let bytes = Buffer.alloc(0);
  const onData = (piece: Buffer): void => {
    bytes = Buffer.concat([bytes, piece]);
    if (isIncomplete(bytes)) return;
    socket.off("data", onData).pause().unshift(bytes);
    resolve(serverNameIn(bytes));
  };
  socket.on("data", onData).once("close", () => resolve(undefined));
  return promise.finally(() => clearTimeout(timer));
}

/** For a listed host that shares its address with a secret's. Its TLS stays the app's own. */
function relay(socket: Socket, host: string, port: number): void {
  socket.allowHalfOpen = true;
  pipeline(socket, connect({ host, port, allowHalfOpen: true, noDelay: true }), socket, () => {});
}
