// The kernel discards a descriptor that is sent to a process with no room for it. Clients can fill all the room, so
// a child keeps one place for what its parent sends, such as the link to a new keymgr.
import { closeSync } from "node:fs";
import { native } from "../native/index.ts";

const STDIN = 0;

class SpareDescriptor {
  #fd?: number;

  /** To be called on closing a descriptor that the parent will replace. */
  reserve(): void {
    try {
      this.#fd ??= native.duplicate(STDIN);
    } catch {
      // There is no room now. The next call tries again.
    }
  }

  /** As `native.receive`, with the spare place freed for the call. */
  receive(fd: number, into: Uint8Array, descriptors: number[]): number {
    if (this.#fd !== undefined) closeSync(this.#fd);
    this.#fd = undefined;
    const received = native.receive(fd, into, descriptors);
    this.reserve();
    return received;
  }
}

export const spareDescriptor: SpareDescriptor = new SpareDescriptor();
