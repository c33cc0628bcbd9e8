/**
 * A request cannot be served as it is. Thrown from a handler, a hook or a validator, it becomes the response and
 * is not logged. Under a status below 500 the client is sent the message.
 *
 * @example
 * if (!note) throw new RequestError(404, "there is no such note");
 */
export class RequestError extends Error {
  override readonly name: string = "RequestError";
  readonly status: number;

  constructor(status: number, message: string = "") {
    if (!Number.isInteger(status) || status < 400 || status > 599) {
      throw new RangeError(`a RequestError's status must be from 400 to 599, not ${status}`);
    }
    super(message);
    this.status = status;
  }
}
