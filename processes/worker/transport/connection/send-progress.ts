/** A client that takes less than this within http_send_timeout has stalled. */
const MIN_PROGRESS = 16 * 1024;
/** In bytes a millisecond. A client is assumed to empty its own receive buffer at least this fast. */
const SLOWEST_READER = 16;
/** It is given at most this many times http_send_timeout for that. */
const MAX_READING_TIMEOUTS = 4;

/** How far a connection's output has got, from samples of the bytes that the kernel has transmitted. */
export class SendProgress {
  /** As of the last sample. */
  sent = 0;
  isSending = false;
  /** `sent` and the time when the client last made enough progress. */
  #checkpoint = 0;
  #checkpointTime = 0;
  /** When a large output last moved, and when the slowest reader would be done with it. */
  #movedAt = 0;
  #readBy = 0;
  /** In the order of their positions. */
  readonly #waiters: { position: number; callback: (missing: number) => void }[] = [];

  get hasWaiters(): boolean {
    return this.#waiters.length > 0;
  }

  /** Calls back once the first `position` bytes have been sent, or the connection has closed with some missing. */
  waitFor(position: number, callback: (missing: number) => void): void {
    this.#waiters.push({ position, callback });
  }

  sample(now: number, queued: number, unsent: number): void {
    const sent = queued - unsent;
    const gain = sent - this.sent;
    if (this.isSending || gain > MIN_PROGRESS) {
      this.#movedAt = now;
      this.#readBy = Math.max(this.#readBy, now) + gain / SLOWEST_READER;
    }
    if (!this.isSending || sent - this.#checkpoint >= MIN_PROGRESS) {
      this.#checkpoint = sent;
      this.#checkpointTime = now;
    }
    this.sent = sent;
    this.isSending = unsent > 0;
    while ((this.#waiters[0]?.position ?? Number.POSITIVE_INFINITY) <= sent) this.#waiters.shift()?.callback(0);
  }

  hasStalled(now: number, timeout: number): boolean {
    return this.isSending && now - this.#checkpointTime > timeout;
  }

  /** Whether the client's kernel may still hold output that the client has not read. No sender can see that. */
  mayBeUnread(now: number, timeout: number): boolean {
    return now < Math.min(this.#readBy, this.#movedAt + MAX_READING_TIMEOUTS * timeout);
  }

  /** Nothing more will be sent. */
  close(): void {
    for (const { position, callback } of this.#waiters.splice(0)) callback(Math.max(0, position - this.sent));
  }
}
