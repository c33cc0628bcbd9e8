// Passes a host's response on to the app, with placeholders where it repeats a secret.
import type { IncomingMessage, ServerResponse } from "node:http";
import { pipeline, Transform } from "node:stream";
import { createBrotliDecompress, createUnzip, createZstdDecompress } from "node:zlib";
import { forEachEndToEnd } from "../../../base/hop-by-hop.ts";
import { type Redactor, type RedactorSource, StreamRedactor } from "./redactor.ts";

/** A body that is declared to be no longer than this is passed on in one piece, and so can keep a length. */
const MAX_COLLECTED = 64 * 1024;
const NOTHING = Buffer.alloc(0);

/** The host was asked not to compress. */
const DECODERS = new Map<string, () => Transform>([
  ["gzip", createUnzip],
  ["x-gzip", createUnzip],
  ["deflate", createUnzip],
  ["br", createBrotliDecompress],
  ["zstd", createZstdDecompress],
]);

/** Names and values in turn. */
export function headersForApp(answer: IncomingMessage, redactor: Redactor, dropped: readonly string[]): string[] {
  const headers: string[] = [];
  forEachEndToEnd(answer.rawHeaders, (name, value) => {
    // The app's next connection must come here too, and ranges are not passed on.
    if (name === "alt-svc" || name === "accept-ranges" || dropped.includes(name)) return;
    headers.push(redactor.whole(name), redactor.whole(value));
  });
  return headers;
}

/** Throws, before it has sent anything, if the body cannot be searched. `onFailure` hears of later faults. */
export function relayResponse(
  answer: IncomingMessage,
  response: ServerResponse,
  source: RedactorSource,
  onFailure: (error: unknown) => void,
): void {
  const { redactor } = source;
  const { statusCode: status = 0, statusMessage = "", headers } = answer;
  if (status === 206) throw new Error("it sent a part of a body, in which a part of a secret would not be recognised");
  if (status < 200) throw new Error(`it answered with status ${status}`);
  const isEmpty = response.req.method === "HEAD" || status === 204 || status === 304;
  const length = isEmpty ? 0 : Number(headers["content-length"]);
  const decoder = length === 0 ? undefined : decoderOf(answer);
  const kept = headersForApp(answer, redactor, isEmpty ? [] : ["content-length", "content-encoding"]);
  const begin = (...more: string[]): ServerResponse =>
    response.writeHead(status, redactor.whole(statusMessage), [...kept, ...more]);

  if (decoder || !(length <= MAX_COLLECTED)) {
    begin().flushHeaders();
    pipeline(
      [answer, ...(decoder ? [decoder] : []), redacting(source), response],
      (error) => error && onFailure(error),
    );
    return;
  }
  let text = "";
  answer.on("error", onFailure);
  answer.on("data", (piece: Buffer) => {
    text += piece.toString("latin1");
  });
  answer.on("end", () => {
    try {
      const body = redactor.whole(text);
      (isEmpty ? begin() : begin("content-length", `${body.length}`)).end(body, "latin1");
    } catch (error) {
      onFailure(error);
    }
  });
}

function decoderOf({ headers }: IncomingMessage): Transform | undefined {
  const coding = headers["content-encoding"]?.toLowerCase() || "identity";
  const create = DECODERS.get(coding);
  const isChunked = (headers["transfer-encoding"]?.toLowerCase() ?? "chunked") === "chunked";
  if (isChunked && (create || coding === "identity")) return create?.();
  throw new Error("its response has an unknown coding, in which a secret would not be recognised");
}

/** What it holds back is lost if the body breaks off, since that may be the start of a secret. */
function redacting(source: RedactorSource): Transform {
  const body = new StreamRedactor(source);
  return new Transform({
    transform: (piece: Buffer, _encoding, done) => done(null, body.next(piece)),
    flush: (done) => done(null, body.next(NOTHING, true)),
  });
}
