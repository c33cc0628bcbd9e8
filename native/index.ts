// The addon's face. Calls documented with "or minus errno" fail routinely; the others throw.
import { createRequire } from "node:module";
import type { SecureContext } from "node:tls";
import type { Http2Options, Http2Session } from "./http2.ts";
import { built } from "./installation.ts";

export interface SocketAddress {
  address: string;
  port: number;
}

export interface Watcher {
  watch(readable: boolean, writable: boolean): void;
  /** Leaves the descriptor open. */
  close(): void;
}

interface Sockets {
  /** Makes the descriptor non-blocking. A negative status is an error, and ends the watch. */
  Watcher: new (
    fd: number,
    onReady: (status: number) => void,
  ) => Watcher;
  /** A stream, unless it is to keep packets apart. */
  socketPair(kind?: "packets"): [number, number];
  /** Bytes sent, or minus errno. It never waits. The descriptors travel with the first byte. */
  send(fd: number, bytes: Uint8Array, descriptors: readonly number[]): number;
  /**
   * Bytes received, or minus errno. Descriptors that arrive are appended to the array. EMFILE means that there was no
   * room for all of them: none is kept, and the bytes that came with them are lost.
   */
  receive(fd: number, into: Uint8Array, descriptors: number[]): number;
  bindTcp(address: string, port: number, sharePort: boolean): number;
  /** A path that starts with a NUL is abstract. */
  bindUnix(path: string): number;
  /** Begins to connect to an address, or without a port to a path. Returns the descriptor, or minus errno. */
  connect(address: string, port?: number): number;
  /** Starts to connect another process's stream socket to an address and a port, or to a path. 0 or minus errno. */
  connectSocket(fd: number, addressOrPath: string, port?: number): number;
  listen(fd: number, backlog: number): void;
  sharePort(fd: number, shared: boolean): void;
  /** Undefined for a Unix socket. */
  localAddress(fd: number): SocketAddress | undefined;
  remoteAddress(fd: number): SocketAddress | undefined;
}

interface Files {
  /** A memfd with its space reserved and its size sealed. */
  createSharedMemory(name: string, size: number): number;
  mapSharedMemory(fd: number): SharedArrayBuffer;
  /** Takes a view of a whole mapping, and leaves it reading zeros. */
  releaseSharedMemory(whole: Uint8Array): void;
  /** Gives the memory that malloc has free back to the kernel. */
  trimHeap(): void;
  duplicate(fd: number): number;
  /** Returns whether it was blocking before. */
  setBlocking(fd: number, isBlocking: boolean): boolean;
  /** A read-only descriptor, or minus errno: EXDEV if the path or a link leads out of the directory. */
  openBeneath(directory: number, path: string): number;
  /** A descriptor, or minus errno: ELOOP if any name in the path is a link. A file that it creates has mode 644. */
  openWithoutLinks(directory: number, path: string, flags: number): number;
  /** Undefined if the name is no link. */
  readLink(directory: number, name: string): { target: string; owner: number; isInProc: boolean } | undefined;
  /** An exclusive flock, until the descriptor is closed. False if another has it, or the file system has none. */
  tryLock(fd: number): boolean;
}

export interface FilteredCall {
  number: number;
  args: bigint[];
}

interface Confinement {
  /** 0 where the kernel has no Landlock. */
  landlockVersion(): number;
  hasSeccomp(): boolean;
  /** Whether this process runs under a seccomp filter that has a listener. */
  isListenerTaken(): boolean;
  /** Tries again with the file permissions of `uid` if the process's own do not suffice. */
  enterDirectory(path: string, chroot: boolean, uid: number): void;
  /** On every thread. Takes over a descriptor of /proc/self/task. */
  dropCapabilities(threadList: number): void;
  dieWithParent(): void;
  forbidDumps(): void;
  unblockSignal(signal: number): void;
  /** Installs a BPF program on every thread, and if it `listens`, returns the descriptor that hears of unmatched calls. */
  loadFilter(program: Uint8Array, listens: boolean): number | undefined;
  /** Fails or permits one waiting call. Undefined if none waits; null if none ever will. */
  answerFilteredCall(listener: number, permit: boolean): FilteredCall | undefined | null;
}

interface Tls {
  /** Readies a context for the pump, and gives its certificate, if any, a keyless stand-in key. */
  prepareContext(context: SecureContext): void;
  /** Readies a context for connections to one server. `verifies` is about its chain, not its name. */
  prepareClientContext(context: SecureContext, verifies: boolean): void;
  requireClientCertificate(context: SecureContext, depth: number): void;
  /** 80 bytes to a key, newest first. */
  setTicketKeys(keys: Uint8Array): void;
}

/** Each event is four integers: its type, the connection, and for Data an offset and a length, for Close errno. */
export const PumpEvent = {
  Hello: 0,
  Sign: 1,
  Secure: 2,
  Data: 3,
  End: 4,
  Drain: 5,
  Close: 6,
  Connect: 7,
} as const;

/** A connection's id is its descriptor, and is valid until its Close event. */
interface Pump {
  start(input: Uint8Array, events: Int32Array, deliver: (count: number) => void): void;
  /** The new connection's id, or minus errno. */
  accept(listener: number, context: SecureContext | undefined): number;
  /** For a connection that was accepted without a context, and of which the pump has read nothing. */
  acceptTls(id: number, context: SecureContext): void;
  /** Takes over a socket that is connected or connecting. Connect or Close follows. */
  adopt(fd: number): void;
  /** As the client, after Connect. `protocols` is in ALPN's format. Secure or Close follows. */
  startTls(id: number, context: SecureContext, serverName: string, protocols: string): void;
  negotiatedProtocol(id: number): string;
  /** Queues `head` as Latin-1, then `body`, which as UTF-8 has `length` bytes. Returns the backlog. */
  write(id: number, head: string, body: string | Uint8Array, length: number): number;
  /** Queues a range of a file, through a duplicate of the descriptor. */
  sendFile(id: number, file: number, offset: number, length: number): void;
  /** Bytes that have been queued and not yet given to the kernel. */
  backlog(id: number): number;
  /** The backlog plus what the kernel has yet to transmit. Costs a system call. */
  unsent(id: number): number;
  notifyWhenDrained(id: number): void;
  setReading(id: number, reading: boolean): void;
  /** Flushes, half-closes, and discards input until the peer closes too. */
  end(id: number): void;
  /** Flushes, half-closes, and goes on reading. */
  halfClose(id: number): void;
  destroy(id: number, reset: boolean): void;
  /** As Latin-1. */
  helloExtension(id: number, type: number): string | undefined;
  /** No context refuses the handshake; an empty protocol leaves ALPN unanswered. */
  answerHello(id: number, context: SecureContext | undefined, protocol: string): void;
  /** The message is Latin-1. */
  signingRequest(id: number): { digest: string; pss: boolean; message: string };
  /** An empty signature fails the handshake. */
  answerSigning(id: number, signature: Uint8Array): void;
  /** The peer's, as DER. */
  peerCertificate(id: number): Buffer | undefined;
  handshakeFailure(id: number): string | undefined;
}

type Addon = Sockets &
  Files &
  Confinement &
  Tls & { pump: Pump; Http2Session: new (options: Http2Options) => Http2Session };

export const native: Addon = createRequire(import.meta.url)(built("native", "addon.node"));
