// Compresses a stream on the calling thread. Node's public streams go through the thread pool, which costs more than
// compressing a chunk does and would make the end of a response asynchronous. Its synchronous functions take only whole
// bodies. This calls the handle as those functions do.
import type { Transform } from "node:stream";

const OUTPUT_SIZE = 16 * 1024;
const output = Buffer.allocUnsafeSlow(OUTPUT_SIZE);

interface Internals {
  _handle: {
    writeSync(flush: number, input: Uint8Array, at: number, size: number, out: Buffer, to: number, room: number): void;
  };
  /** After a write: the room left in the output, and the bytes left in the input. */
  _writeState: Uint32Array;
}

/** Takes a stream from node:zlib that is used in no other way. `emit`'s bytes are valid only during the call. */
export function compressSync(stream: Transform, input: Uint8Array, flush: number, emit: (bytes: Buffer) => void): void {
  const { _handle: handle, _writeState: state } = stream as Transform & Internals;
  for (let left = input.length, room = 0; (room === 0 || left > 0) && !stream.destroyed; ) {
    handle.writeSync(flush, input, input.length - left, left, output, 0, OUTPUT_SIZE);
    if (stream.errored) throw stream.errored;
    room = state[0] as number;
    left = state[1] as number;
    if (room < OUTPUT_SIZE) emit(output.subarray(0, OUTPUT_SIZE - room));
  }
}
