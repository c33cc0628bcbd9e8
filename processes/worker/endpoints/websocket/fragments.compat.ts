// ws keeps each fragment of a message, and each chunk of a frame, as a Buffer of its own, at some 200 bytes apiece.
// Its remedy is to refuse messages in many parts. This joins the parts instead, through two lists that are not public.
import type { WebSocket } from "ws";

/** Each byte is copied once more at most, into a block of at least this many parts. */
const PARTS_PER_BLOCK = 256;

interface Receiver {
  _fragments: Buffer[];
  _buffers: Buffer[];
}

const blocks = new WeakSet<Buffer>();

/** Call it after each chunk of input. */
export function joinPendingParts(ws: WebSocket): void {
  const { _fragments, _buffers } = (ws as WebSocket & { _receiver: Receiver })._receiver;
  join(_fragments);
  join(_buffers);
}

/** Blocks stand at the front of the list, and the parts that came since behind them. */
function join(parts: Buffer[]): void {
  if (parts.length < PARTS_PER_BLOCK || blocks.has(parts.at(-PARTS_PER_BLOCK) as Buffer)) return;
  const loose = parts.splice(parts.findLastIndex((part) => blocks.has(part)) + 1);
  // Not from the shared pool, of which a small block would keep a whole slab alive.
  const block = Buffer.allocUnsafeSlow(loose.reduce((size, part) => size + part.length, 0));
  let offset = 0;
  for (const part of loose) offset += part.copy(block, offset);
  blocks.add(block);
  parts.push(block);
}
