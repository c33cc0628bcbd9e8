export interface ServerEvent {
  /** A string is sent as it is, and any other value as JSON. */
  data?: unknown;
  /** The name that the client listens for; by default "message". */
  event?: string;
  /** What the client sends as last-event-id when it reconnects. */
  id?: string | number;
  /** How long the client waits before it reconnects, in milliseconds. */
  retry?: number;
}

export interface EventStreamOptions {
  /** The time between the comments that keep a quiet stream open, in milliseconds. By default 15,000. */
  heartbeat?: number;
}

const MAX_TIMER = 2 ** 31 - 1;

export class EventStream {
  readonly events: AsyncIterable<string | ServerEvent>;
  readonly heartbeat: number;

  constructor(events: AsyncIterable<string | ServerEvent>, { heartbeat = 15_000 }: EventStreamOptions) {
    if (typeof events?.[Symbol.asyncIterator] !== "function") {
      throw new TypeError("eventStream takes an async iterable, such as the result of calling an async generator");
    }
    if (!(heartbeat >= 1 && heartbeat <= MAX_TIMER)) {
      throw new RangeError(`a heartbeat must be from 1 to ${MAX_TIMER} milliseconds, not ${heartbeat}`);
    }
    this.events = events;
    this.heartbeat = heartbeat;
  }
}

/**
 * Server-sent events as a response. It ends with `events`, when the client leaves, or when the worker drains.
 *
 * @example
 * return eventStream(setInterval(1000, "tick", { signal: req.signal })); // from node:timers/promises
 */
export function eventStream(
  events: AsyncIterable<string | ServerEvent>,
  options: EventStreamOptions = {},
): EventStream {
  return new EventStream(events, options);
}
