/**
 * A string is sent as text/plain. Bytes, a Blob, a stream and the chunks of a generator are sent as they are, and
 * any other value as JSON.
 */
export type Body = string | Uint8Array | AsyncIterable<string | Uint8Array> | object | number | boolean | null;

export type ReplyHeaders = Record<string, string | number | readonly string[] | undefined>;

/** What a handler may return, a web Response included. Nothing at all gives 204. */
export type Result = Reply | Body | undefined;

export class Reply {
  readonly status: number;
  readonly body: Body | undefined;
  readonly headers: ReplyHeaders;

  constructor(status: number, body: Body | undefined, headers: ReplyHeaders) {
    if (!Number.isInteger(status) || status < 200 || status > 599) {
      throw new RangeError(`a reply's status must be from 200 to 599, not ${status}`);
    }
    this.status = status;
    this.body = body;
    this.headers = headers;
  }
}

/**
 * A response with a status and headers of its own.
 *
 * @example
 * return reply(201, note, { location: `/notes/${note.id}` });
 */
export function reply(status: number, body?: Body, headers: ReplyHeaders = {}): Reply {
  return new Reply(status, body, headers);
}
