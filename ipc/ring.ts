// The memory that one worker shares with the parent: a header, then a ring of access-log records.
// A record is its length, the number of its log, a draft's id, and the line, padded to a multiple of eight bytes.
//
// A draft is a line that may yet change. The parent keeps it aside, and logs it only if the worker ends first. Its record
// has the id, the record that replaces it has minus the id, and any other has 0.
import { native } from "../native/index.ts";
import { Violation } from "./frames.ts";

const HEADER_BYTES = 64;
// Words of the header. The two positions count bytes and wrap at 2^32.
const WRITTEN = 0;
const READ = 1;
const DROPPED = 2;
const HANDLER = 3;

const RECORD_PREFIX = 12;
/** In place of a length: the next record is at the start of the ring. */
const WRAP = -1;
const MAX_DRAFT_ID = 2 ** 31 - 1;
const UNPRINTABLE = /[^\x20-\x7e]/;

export interface Draft {
  readonly id: number;
  /** Of its record. */
  readonly size: number;
}

type LineListener = (log: number, line: string) => void;

function recordSize(lineLength: number): number {
  return (RECORD_PREFIX + lineLength + 7) & ~7;
}

/** `capacity` is a power of two, or 0 for a header alone. Returns the descriptor to map. */
export function createRing(capacity: number): number {
  return native.createSharedMemory("redoubt-log-ring", HEADER_BYTES + capacity);
}

class Ring {
  protected readonly header: Int32Array;
  protected readonly words: Int32Array;
  protected readonly bytes: Buffer;
  /** Each side keeps its own position privately and only publishes it. */
  protected position = 0;
  /** The size of the drafts that stand, which is at most that of the ring. */
  protected draftBytes = 0;

  constructor(memory: SharedArrayBuffer) {
    this.header = new Int32Array(memory, 0, HEADER_BYTES / 4);
    this.words = new Int32Array(memory, HEADER_BYTES);
    this.bytes = Buffer.from(memory, HEADER_BYTES);
  }

  /** The number of the handler that is running, or 0. It outlives the worker. */
  get handler(): number {
    return this.header[HANDLER] as number;
  }

  set handler(handler: number) {
    this.header[HANDLER] = handler;
  }
}

/** Never waits. Lines must be printable ASCII. */
export class RingWriter extends Ring {
  #lastDraftId = 0;

  /** A line that does not fit is counted instead, unless it has a draft, which then stands for it. */
  write(log: number, line: string, draft?: Draft): void {
    if (this.#append(log, draft ? -draft.id : 0, line)) this.draftBytes -= draft?.size ?? 0;
    else if (!draft) Atomics.add(this.header, DROPPED, 1);
  }

  /** Undefined if there is no room for it. */
  draft(log: number, line: string): Draft | undefined {
    this.#lastDraftId = (this.#lastDraftId % MAX_DRAFT_ID) + 1;
    const draft = { id: this.#lastDraftId, size: recordSize(line.length) };
    if (this.draftBytes + draft.size > this.bytes.length || !this.#append(log, draft.id, line)) return undefined;
    this.draftBytes += draft.size;
    return draft;
  }

  #append(log: number, draftId: number, line: string): boolean {
    const capacity = this.bytes.length;
    const size = recordSize(line.length);
    let offset = this.position & (capacity - 1);
    const skipped = capacity - offset < size ? capacity - offset : 0;
    const used = (this.position - Atomics.load(this.header, READ)) >>> 0;
    if (used + skipped + size > capacity) return false;
    if (skipped > 0) {
      this.words[offset >> 2] = WRAP;
      offset = 0;
    }
    this.words[offset >> 2] = line.length;
    this.words[(offset >> 2) + 1] = log;
    this.words[(offset >> 2) + 2] = draftId;
    this.bytes.write(line, offset + RECORD_PREFIX, "latin1");
    this.position = (this.position + skipped + size) | 0;
    Atomics.store(this.header, WRITTEN, this.position);
    return true;
  }
}

/** Trusts nothing in the memory: each value is read once, and checked before it is used. */
export class RingReader extends Ring {
  readonly #drafts = new Map<number, { log: number; line: string }>();

  drain(logCount: number, onLine: LineListener): void {
    const capacity = this.bytes.length;
    let unread = (Atomics.load(this.header, WRITTEN) - this.position) >>> 0;
    if (unread > capacity) throw new Violation("a log ring that claims more than it holds");
    while (unread > 0) {
      const offset = this.position & (capacity - 1);
      const length = this.words[offset >> 2] as number;
      const log = this.words[(offset >> 2) + 1] as number;
      const size = length === WRAP ? capacity - offset : recordSize(length);
      if (length < WRAP || length > capacity || size > unread || offset + size > capacity) {
        throw new Violation("a log record of impossible length");
      }
      if (length !== WRAP) {
        const line = this.bytes.toString("latin1", offset + RECORD_PREFIX, offset + RECORD_PREFIX + length);
        if (log < 0 || log >= logCount || UNPRINTABLE.test(line)) throw new Violation("a malformed log record");
        const draftId = this.words[(offset >> 2) + 2] as number;
        if (draftId !== 0) this.#forgetDraft(Math.abs(draftId));
        if (draftId > 0) this.#keepDraft(draftId, log, line);
        else onLine(log, line);
      }
      this.position = (this.position + size) | 0;
      unread -= size;
    }
    Atomics.store(this.header, READ, this.position);
  }

  /** For a worker that has ended: the drafts that it did not replace. */
  drainDrafts(onLine: LineListener): void {
    for (const { log, line } of this.#drafts.values()) onLine(log, line);
  }

  /** Lines dropped since the last call. */
  takeDropped(): number {
    return Atomics.exchange(this.header, DROPPED, 0) >>> 0;
  }

  release(): void {
    native.releaseSharedMemory(new Uint8Array(this.bytes.buffer));
  }

  #keepDraft(id: number, log: number, line: string): void {
    this.draftBytes += recordSize(line.length);
    if (this.draftBytes > this.bytes.length) throw new Violation("more drafts than a log ring holds");
    this.#drafts.set(id, { log, line });
  }

  #forgetDraft(id: number): void {
    const draft = this.#drafts.get(id);
    if (draft) this.draftBytes -= recordSize(draft.line.length);
    this.#drafts.delete(id);
  }
}
