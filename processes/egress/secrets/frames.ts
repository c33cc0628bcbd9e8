import { Transform, type TransformCallback } from "node:stream";
import { type RedactorSource, StreamRedactor } from "./redactor.ts";

const Opcode = { continuation: 0, text: 1, binary: 2, close: 8, ping: 9, pong: 10 };
const FINAL = 0x80;
const RESERVED = 0x70;
const MASKED = 0x80;
const MAX_CONTROL_PAYLOAD = 125;
const CLOSE_CODE_BYTES = 2;

interface Frame {
  opcode: number;
  isFinal: boolean;
  /** Bytes of its payload that are still to come. */
  left: number;
}

/**
 * Redacts what a host sends on a WebSocket (RFC 6455, section 5). A secret may span frames, and a placeholder has
 * another length, so a message is framed anew, piece by piece. No more than a word of it is ever held.
 */
export class FrameRedactor extends Transform {
  readonly #source: RedactorSource;
  /** The start of a header, or of a control frame's payload. */
  #unread: Buffer = Buffer.alloc(0);
  #frame?: Frame;
  /** The opcode is that of the next frame that is passed on. */
  #message?: { opcode: number; payload: StreamRedactor };

  constructor(source: RedactorSource) {
    super();
    this.#source = source;
  }

  override _transform(chunk: Buffer, _encoding: string, done: TransformCallback): void {
    this.#unread = Buffer.concat([this.#unread, chunk]);
    try {
      while (this.#frame ? this.#readPayload(this.#frame) : this.#readHeader());
    } catch (error) {
      return done(error as Error);
    }
    done();
  }

  /** This and the next return false if they need more bytes. */
  #readHeader(): boolean {
    const [first = 0, second] = this.#unread;
    if (second === undefined) return false;
    if (first & RESERVED || second & MASKED) throw new Error("it sent a masked or compressed WebSocket frame");
    const size = second === 127 ? 10 : second === 126 ? 4 : 2;
    if (this.#unread.length < size) return false;
    const header = this.#take(size);
    const left = size === 10 ? Number(header.readBigUInt64BE(2)) : size === 4 ? header.readUInt16BE(2) : second;
    const frame = { opcode: first & 0x0f, isFinal: (first & FINAL) !== 0, left };
    if (!this.#isInOrder(frame)) throw new Error("it sent a malformed WebSocket frame");
    if (frame.opcode < Opcode.close) this.#message ??= { ...frame, payload: new StreamRedactor(this.#source) };
    this.#frame = frame;
    return true;
  }

  #readPayload(frame: Frame): boolean {
    const message = frame.opcode < Opcode.close ? this.#message : undefined;
    if (this.#unread.length < (message ? Math.min(1, frame.left) : frame.left)) return false;
    const piece = this.#take(frame.left);
    frame.left -= piece.length;
    if (frame.left === 0) this.#frame = undefined;
    if (!message) {
      this.#sendControl(frame.opcode, piece);
      return true;
    }
    const isLast = frame.isFinal && frame.left === 0;
    const ready = message.payload.next(piece, isLast);
    if (isLast) this.#message = undefined;
    else if (ready.length === 0) return true;
    this.#send(message.opcode, isLast, ready);
    message.opcode = Opcode.continuation;
    return true;
  }

  #isInOrder({ opcode, isFinal, left }: Frame): boolean {
    if (opcode >= Opcode.close) return opcode <= Opcode.pong && isFinal && left <= MAX_CONTROL_PAYLOAD;
    const isContinuation = opcode === Opcode.continuation;
    return opcode <= Opcode.binary && isContinuation === (this.#message !== undefined) && Number.isSafeInteger(left);
  }

  #take(count: number): Buffer {
    const taken = this.#unread.subarray(0, count);
    this.#unread = this.#unread.subarray(taken.length);
    return taken;
  }

  /** A payload that has outgrown its frame is left out. */
  #sendControl(opcode: number, payload: Buffer): void {
    const redacted = new StreamRedactor(this.#source).next(payload, true);
    const fallback = redacted.subarray(0, opcode === Opcode.close ? CLOSE_CODE_BYTES : 0);
    this.#send(opcode, true, redacted.length <= MAX_CONTROL_PAYLOAD ? redacted : fallback);
  }

  #send(opcode: number, isFinal: boolean, payload: Buffer): void {
    const { length } = payload;
    const header = Buffer.alloc(length > 0xffff ? 10 : length > 125 ? 4 : 2);
    header[0] = (isFinal ? FINAL : 0) | opcode;
    header[1] = length > 0xffff ? 127 : Math.min(length, 126);
    if (header.length > 2) header.writeUIntBE(length, header.length === 4 ? 2 : 4, header.length === 4 ? 2 : 6);
    this.push(Buffer.concat([header, payload]));
  }
}
