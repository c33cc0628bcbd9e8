// The kernel discards a descriptor that is sent to a process with no room for it. Clients can fill all the room, so
// a child keeps one place for what its parent sends, such as the link to a new keymgr.
import { closeSync } from "node:fs";
import { native } from "../native/index.ts";

const STDIN = 0;

let spare: number | undefined;

/** To be called on closing a descriptor that the parent will replace. */
export function keepSpareDescriptor(): void {
  try {
    spare ??= native.duplicate(STDIN);
  } catch {
    // There is no room now. The next call tries again.
  }
}

export function receiveWithSpare(fd: number, into: Uint8Array, descriptors: number[]): number {
  if (spare !== undefined) closeSync(spare);
  spare = undefined;
  const received = native.receive(fd, into, descriptors);
  keepSpareDescriptor();
  return received;
}
