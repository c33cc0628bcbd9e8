import { native } from "./index.ts";

interface Service {
  /**
   * Gives an inherited socket the flags of those that the parent binds itself. Undefined unless it is a stream that
   * listens. `path` is set for a Unix socket, and has a NUL at its start if it is abstract, or else at its end.
   */
  adoptListener(fd: number): { isDualStack: boolean; path?: string } | undefined;
  /** To a Unix socket. A path that starts with a NUL is abstract. */
  sendDatagram(path: string, text: string): void;
  keepAcrossExec(fd: number): void;
  /** For a child that Node does not know of. Returns whether it has gone, and never waits. */
  reap(pid: number): boolean;
}

export const { adoptListener, sendDatagram, keepAcrossExec, reap }: Service = native as typeof native & Service;
