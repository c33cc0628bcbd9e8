// Writes a file's content to the response, with backpressure.
import type { Exchange } from "../../core/exchange.ts";
import type { HeaderList } from "../../core/headers.ts";
import { writeInPieces } from "../../request/response/source.ts";
import { type Content, SMALL } from "./content.ts";
import type { Piece } from "./ranges.ts";

/** Small content costs no promise. */
export function sendWhole(
  exchange: Exchange,
  status: number,
  headers: HeaderList,
  content: Content,
): Promise<void> | undefined {
  const { bytes, size } = content;
  if (!bytes || size > SMALL) return sendPieces(exchange, status, headers, content, [{ start: 0, end: size - 1 }]);
  // `respond` may put a page of its own in place of an empty body.
  if (size === 0) exchange.begin(status, headers, 0);
  else exchange.respond(status, headers, bytes);
  return undefined;
}

export async function sendPieces(
  exchange: Exchange,
  status: number,
  headers: HeaderList,
  content: Content,
  pieces: readonly Piece[],
): Promise<void> {
  const length = pieces.reduce((sum, piece) => sum + sizeOf(piece), 0);
  if (!exchange.begin(status, headers, length)) return;
  for (const piece of pieces) {
    if (typeof piece === "string") await writeInPieces(exchange, Buffer.from(piece, "latin1"));
    else if (content.bytes) await writeInPieces(exchange, content.bytes.subarray(piece.start, piece.end + 1));
    else await exchange.sendFile(content.fd, piece.start, sizeOf(piece));
  }
  exchange.end();
}

function sizeOf(piece: Piece): number {
  return typeof piece === "string" ? piece.length : piece.end - piece.start + 1;
}
