// What an app and its compiler say to each other. A message is a 32-bit length and JSON, on a blocking socket.
import { readSync, writeFileSync } from "node:fs";
import type { Aliases, Code, Format } from "../../../base/typescript/files.ts";

export interface Request {
  method: "compile" | "aliasesOf";
  path: string;
  format?: Format;
  formats: [string, Format][];
}

export interface Reply {
  result?: Code | Aliases;
  error?: Pick<Error, "name" | "message" | "stack">;
  formats: [string, Format][];
  warnings: string[];
}

export function send<T>(fd: number, message: T): void {
  const body = Buffer.from(JSON.stringify(message));
  const head = Buffer.alloc(4);
  head.writeUInt32BE(body.length);
  writeFileSync(fd, Buffer.concat([head, body]));
}

/** Undefined once the other end has gone. */
export function receive<T>(fd: number): T | undefined {
  const head = readExactly(fd, 4);
  const body = head && readExactly(fd, head.readUInt32BE());
  return body && JSON.parse(body.toString());
}

function readExactly(fd: number, size: number): Buffer | undefined {
  const bytes = Buffer.alloc(size);
  for (let filled = 0; filled < size; ) {
    const count = readSync(fd, bytes, filled, size - filled, null);
    if (count === 0) return undefined;
    filled += count;
  }
  return bytes;
}
