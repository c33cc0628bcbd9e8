// A web Response whose body is a string or nothing, and can be sent without a stream. Arguments that are not plainly
// valid go to the real class, which throws or converts them.
import { appendHeader, findHeader, type HeaderList, NO_HEADERS } from "../../core/headers.ts";
import { declaredLengthOf, headerList } from "../response/header-list.ts";
import {
  allowStandIns,
  type InitialHeaders,
  LazyMessage,
  replaceConstructor,
  type Shortcuts,
  stateOf,
} from "./lazy-message.compat.ts";

export interface WholeResponse {
  readonly headers: HeaderList;
  readonly body: string | null;
}

interface Head {
  readonly status: number;
  readonly headers: HeaderList;
}

const TEXT: HeaderList = ["content-type", "text/plain;charset=UTF-8"];
const JSON_TYPE: HeaderList = ["content-type", "application/json"];
const NULL_BODY_STATUSES = [204, 205, 304];
const PLAIN_NAME = /^[a-z][a-z\d-]*$/i;
/** Printable ASCII, with no space at either end for Headers to trim. */
const PLAIN_VALUE = /^(?! )[ -~]*(?<! )$/;

class LazyResponse extends LazyMessage<Response> {
  readonly head: Head;
  readonly body: string | null;
  readonly #Real: typeof Response;

  constructor(Real: typeof Response, head: Head, body: string | null) {
    super();
    this.#Real = Real;
    this.head = head;
    this.body = body;
  }

  take(): WholeResponse | undefined {
    if (this.bodyUsed !== false) return undefined;
    const entries = this.hasHeaders ? [...this.headers] : undefined;
    // The general path holds a body to its declared length.
    if (entries && declaredLengthOf(entries) !== undefined) return undefined;
    this.wasRead = this.body !== null;
    return { headers: entries ? headerList(entries) : this.head.headers, body: this.body };
  }

  protected override initialHeaders(): HeaderList {
    return this.head.headers;
  }

  protected override makeReal(headers: InitialHeaders): Response {
    return new this.#Real(this.body, { status: this.head.status, headers });
  }
}

const SHORTCUTS: Shortcuts<LazyResponse> = {
  status: ({ head }) => head.status,
  ok: ({ head }) => head.status < 300,
  statusText: () => "",
  type: () => "default",
  headers: (response) => response.headers,
  body: ({ body }) => (body === null ? null : undefined),
  bodyUsed: (response) => response.bodyUsed,
};

/** Takes the headers and the body, which then counts as read. Undefined if the body has to be read as a stream. */
export function takeWhole(response: Response): WholeResponse | undefined {
  const state = stateOf(response);
  if (!(state instanceof LazyResponse)) return undefined;
  return Object.hasOwn(response, "headers") || Object.hasOwn(response, "body") ? undefined : state.take();
}

/** Changes the global Response to make lazy ones where it can. A subclass's are always real. */
export function installLazyResponse(): void {
  const Real = Response;
  const realJson = Real.json;
  const standIn = allowStandIns(Real.prototype, SHORTCUTS);

  replaceConstructor("Response", (_, args, target) => {
    const body: unknown = args[0] ?? null;
    if (target === Lazy && (body === null || typeof body === "string")) {
      const head = plainHead(args[1], body === null ? undefined : TEXT);
      if (head) return standIn(new LazyResponse(Real, head, body));
    }
    return Reflect.construct(Real, args, target);
  });
  const Lazy = Response;

  Real.json = function json(data: unknown, ...rest: [ResponseInit?]): Response {
    const head = plainHead(rest[0], JSON_TYPE);
    if (!head) return realJson(data, ...rest);
    const body: string | undefined = JSON.stringify(data);
    return body === undefined ? realJson(undefined) : standIn(new LazyResponse(Real, head, body));
  };
}

/** `type` is the default for the body, if there is one. */
function plainHead(init: ResponseInit | undefined, type: HeaderList | undefined): Head | undefined {
  if (init === undefined) return { status: 200, headers: type ?? NO_HEADERS };
  if (typeof init !== "object" || init === null) return undefined;
  const { headers: given, status = 200, statusText = "" } = init;
  if (!Number.isInteger(status) || status < 200 || status > 599 || statusText !== "") return undefined;
  if (type && NULL_BODY_STATUSES.includes(status)) return undefined;
  if (given === undefined) return { status, headers: type ?? NO_HEADERS };

  const headers = plainHeaders(given);
  if (headers && type && findHeader(headers, "content-type") === undefined) headers.push(...type);
  return headers && { status, headers };
}

/** Undefined if Headers would refuse, trim or join any of them, or one is about framing. */
function plainHeaders(given: unknown): string[] | undefined {
  const entries = given instanceof Headers ? given : entriesOfRecord(given);
  if (!entries) return undefined;
  const list: string[] = [];
  for (const [name, value] of entries) {
    if (typeof value !== "string" || !PLAIN_NAME.test(name) || !PLAIN_VALUE.test(value)) return undefined;
    const key = name.toLowerCase();
    if (key !== "set-cookie" && findHeader(list, key) !== undefined) return undefined;
    const { length } = list;
    appendHeader(list, key, value);
    if (list.length === length) return undefined;
  }
  return list;
}

function entriesOfRecord(value: unknown): [string, unknown][] | undefined {
  if (typeof value !== "object" || value === null || Object.getPrototypeOf(value) !== Object.prototype)
    return undefined;
  const entries = Object.entries(value);
  // Headers also looks at symbols and at keys that are not enumerable.
  return entries.length === Reflect.ownKeys(value).length ? entries : undefined;
}
