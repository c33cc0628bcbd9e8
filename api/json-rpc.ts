import { isObject, JsonError, type JsonTypes, type JsonValue, parseJson } from "./json.ts";
import { log } from "./log.ts";
import { type Reply, reply } from "./reply.ts";
import type { Request } from "./request.ts";
import { RequestError } from "./request-error.ts";
import { toJson } from "./to-json.ts";

/** `params` is untrusted input. Read it with `findJson`, whose errors become "Invalid params". */
export type JsonRpcMethod = (params: JsonTypes["object" | "array"] | undefined, req: Request) => unknown;

export interface JsonRpcOptions {
  /** How many calls one batch may hold. By default 100; 0 refuses batches. */
  maxBatch?: number;
}

/** Thrown from a method, it is sent to the caller as it is, and is not logged. */
export class JsonRpcError extends Error {
  override readonly name: string = "JsonRpcError";
  readonly code: number;
  readonly data: unknown;

  constructor(code: number, message: string, data?: unknown) {
    if (!Number.isSafeInteger(code)) throw new RangeError(`a JsonRpcError's code must be an integer, not ${code}`);
    super(message);
    this.code = code;
    this.data = data;
  }
}

type Id = string | number | bigint | null;
type Failure = Pick<JsonRpcError, "code" | "message"> & { data?: unknown };
type Methods = ReadonlyMap<string, JsonRpcMethod>;

interface Call {
  /** A notification has none. */
  id?: Id;
  method: string;
  params?: Parameters<JsonRpcMethod>[0];
}

const PARSE_ERROR: Failure = { code: -32700, message: "Parse error" };
const INVALID_REQUEST: Failure = { code: -32600, message: "Invalid Request" };
const METHOD_NOT_FOUND: Failure = { code: -32601, message: "Method not found" };
const INVALID_PARAMS: Failure = { code: -32602, message: "Invalid params" };
const INTERNAL_ERROR: Failure = { code: -32603, message: "Internal error" };
const SERVER_ERROR: Failure = { code: -32000, message: "Server error" };

/** A page of another origin cannot send these types without a CORS preflight. */
const MEDIA_TYPE = /^application\/json(?:-rpc)?\s*(?:;|$)/i;

/**
 * A handler that speaks JSON-RPC 2.0.
 *
 * @example
 * export const rpc = jsonRpc({ double: (params) => 2 * findJson(params, "[0]", "number") });
 */
export function jsonRpc(
  methods: Readonly<Record<string, JsonRpcMethod>>,
  { maxBatch = 100 }: JsonRpcOptions = {},
): (req: Request) => Promise<Reply> {
  if (!Number.isInteger(maxBatch) || maxBatch < 0) {
    throw new RangeError(`maxBatch must be a whole number from 0, not ${maxBatch}`);
  }
  const table: Methods = new Map(Object.entries(methods));
  for (const [name, method] of table) {
    if (typeof method !== "function") throw new TypeError(`the JSON-RPC method "${name}" is not a function`);
  }

  return async function rpc(req: Request): Promise<Reply> {
    if (req.method !== "POST") return reply(405, undefined, { allow: "POST" });
    if (!MEDIA_TYPE.test(req.header("content-type") ?? "")) {
      throw new RequestError(415, "the content-type must be application/json");
    }
    const text = await answerBody(await req.bytes(), table, maxBatch, req);
    return text === undefined ? reply(204) : reply(200, text, { "content-type": "application/json" });
  };
}

async function answerBody(body: Buffer, methods: Methods, maxBatch: number, req: Request): Promise<string | undefined> {
  let message: JsonValue;
  try {
    message = parseJson(body);
  } catch {
    return refusal(null, PARSE_ERROR);
  }
  if (!Array.isArray(message)) return answerCall(message, methods, req);
  if (message.length === 0) return refusal(null, INVALID_REQUEST);
  if (message.length > maxBatch) {
    return refusal(null, { ...INVALID_REQUEST, data: `a batch may hold ${maxBatch} calls` });
  }

  // One at a time, so that a batch takes no more of a pool than any other request.
  const answers: string[] = [];
  for (const call of message) {
    req.signal.throwIfAborted();
    const answer = await answerCall(call, methods, req);
    if (answer !== undefined) answers.push(answer);
  }
  return answers.length === 0 ? undefined : `[${answers.join(",")}]`;
}

async function answerCall(call: unknown, methods: Methods, req: Request): Promise<string | undefined> {
  if (!isCall(call)) return refusal(isObject(call) && isId(call.id) ? call.id : null, INVALID_REQUEST);
  const { id } = call;
  try {
    const outcome = await outcomeOf(call, methods.get(call.method), req);
    return id === undefined ? undefined : `{"jsonrpc":"2.0",${outcome},"id":${toJson(id)}}`;
  } catch (error) {
    if (req.signal.aborted && (error as Error | undefined)?.name === "AbortError") throw error;
    log.error({ err: error, path: req.path }, `JSON-RPC method ${call.method} failed`);
    return id === undefined ? undefined : refusal(id, INTERNAL_ERROR);
  }
}

/** A response's "result" or "error" member. It rejects with whatever the caller must not see. */
async function outcomeOf({ id, params }: Call, method: JsonRpcMethod | undefined, req: Request): Promise<string> {
  if (!method) return `"error":${toJson(METHOD_NOT_FOUND)}`;
  try {
    const result = await method(params, req);
    return `"result":${toJson(id === undefined ? null : (result ?? null))}`;
  } catch (error) {
    return `"error":${toJson(disclose(error))}`;
  }
}

function disclose(error: unknown): Failure {
  if (error instanceof JsonRpcError) return { code: error.code, message: error.message, data: error.data };
  if (error instanceof JsonError) {
    // The parser's message quotes its input, which may be data that the caller must not see.
    if (error.code !== "malformed") return { ...INVALID_PARAMS, data: error.message };
  } else if (error instanceof RequestError) {
    const { status, message } = error;
    return { ...SERVER_ERROR, ...(status < 500 && message && { message }), data: { status } };
  }
  throw error;
}

function refusal(id: Id, error: Failure): string {
  return toJson({ jsonrpc: "2.0", error, id });
}

function isCall(value: unknown): value is Call {
  if (!isObject(value)) return false;
  const { jsonrpc, id, method, params } = value;
  const hasValidParams = params === undefined || isObject(params) || Array.isArray(params);
  return jsonrpc === "2.0" && typeof method === "string" && hasValidParams && (id === undefined || isId(id));
}

function isId(value: unknown): value is Id {
  return value === null || typeof value === "string" || typeof value === "bigint" || Number.isFinite(value);
}
