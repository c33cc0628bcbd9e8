import { native } from "./index.ts";

interface Connect {
  /** Starts to connect a stream socket to an address and a port, or to a path. Returns 0 or minus errno, and never waits. */
  connectSocket(fd: number, addressOrPath: string, port?: number): number;
}

export const { connectSocket }: Connect = native as typeof native & Connect;
