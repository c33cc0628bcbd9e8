import type { X509Certificate } from "node:crypto";
import type { Readable } from "node:stream";
import type {
  BigIntType,
  CookieOptions,
  NumberOptions,
  NumberType,
  Part,
  Request,
  RequestState,
  UploadedFile,
} from "../../../api/request.ts";
import { clientCertificateOf, schemeOf } from "../core/client.ts";
import type { Exchange } from "../core/exchange.ts";
import { mergeHeaders } from "../core/headers.ts";
import { RequestLifetime } from "../core/request-lifetime.ts";
import { type Form, partsOf, readForm, urlEncodedFields } from "./body/form.ts";
import { RequestBody } from "./body/request-body.ts";
import { formatCookie, parseCookies } from "./response/cookies.ts";
import { headerList } from "./response/header-list.ts";
import { missing, type Numeric, type NumericType, readNumber } from "./validation/numbers.ts";
import { type Declarations, Parameters } from "./validation/parameters.ts";

/** Fields that few requests need, kept apart so that the others do not pay for them. */
interface Extras {
  headers?: Request["headers"];
  cookies?: Request["cookies"];
  state?: RequestState;
  parameters?: Parameters;
  body?: RequestBody;
  form?: Promise<Form>;
  lifetime?: RequestLifetime;
}

export function requestOf(exchange: Exchange): HandlerRequest {
  exchange.request ??= new HandlerRequest(exchange);
  return exchange.request as HandlerRequest;
}

/** The application's view of an exchange. Nothing is worked out until it is read. */
export class HandlerRequest implements Request {
  readonly #exchange: Exchange;
  #made?: Extras;

  constructor(exchange: Exchange) {
    this.#exchange = exchange;
  }

  // These are static so that applications do not find them on a request.

  static bodyOf(request: HandlerRequest): RequestBody {
    return request.#body;
  }

  static lifetimeOf(request: HandlerRequest): RequestLifetime {
    return request.#lifetime;
  }

  /** If the body and the query have the same parameter, the body's value comes first. */
  static async validate(request: HandlerRequest, declared: Declarations): Promise<void> {
    const exchange = request.#exchange;
    const parameters = new Parameters();
    request.#extras.parameters = parameters;
    if (declared.body.size > 0) await parameters.admit(exchange, (await request.#form).fields, "body", declared);
    await parameters.admit(exchange, urlEncodedFields(exchange.query), "query", declared);
  }

  get method(): string {
    return this.#exchange.method;
  }

  get host(): string {
    return this.#exchange.host;
  }

  get path(): string {
    // A validator that judges by the path has judged this form, so no upstream may get another.
    this.#exchange.keepsPath = false;
    return this.#exchange.path;
  }

  get query(): string {
    return this.#exchange.query;
  }

  get captures(): readonly (string | undefined)[] {
    return this.#exchange.captures;
  }

  get httpVersion(): string {
    return this.#exchange.version;
  }

  get address(): string | undefined {
    return this.#exchange.address;
  }

  get secure(): boolean {
    return schemeOf(this.#exchange) === "https";
  }

  get clientCertificate(): X509Certificate | undefined {
    return clientCertificateOf(this.#exchange);
  }

  get headers(): Request["headers"] {
    this.#extras.headers ??= headersOf(this.#exchange);
    return this.#extras.headers;
  }

  get cookies(): Request["cookies"] {
    this.#extras.cookies ??= parseCookies(this.#exchange.header("cookie"));
    return this.#extras.cookies;
  }

  get params(): Request["params"] {
    return this.#parameters.first;
  }

  get rejected(): Request["rejected"] {
    return this.#parameters.rejected;
  }

  get state(): RequestState {
    this.#extras.state ??= Object.create(null) as RequestState;
    return this.#extras.state;
  }

  get signal(): AbortSignal {
    return this.#exchange.signal;
  }

  header(name: string): string | undefined;
  header(name: string, type: NumberType, options?: NumberOptions<number>): number;
  header(name: string, type: BigIntType, options?: NumberOptions<bigint>): bigint;
  header(name: string, type?: NumericType, options?: NumberOptions<Numeric>): string | Numeric | undefined {
    const value = this.#exchange.header(name.toLowerCase());
    return type === undefined ? value : readNumber(`the header "${name}"`, value, type, options);
  }

  param(name: string): string;
  param(name: string, type: NumberType, options?: NumberOptions<number>): number;
  param(name: string, type: BigIntType, options?: NumberOptions<bigint>): bigint;
  param(name: string, type?: NumericType, options?: NumberOptions<Numeric>): string | Numeric {
    const what = `the parameter "${name}"`;
    const value = this.#parameters.optional(name);
    return type === undefined ? (value ?? missing(what)) : readNumber(what, value, type, options);
  }

  paramList(name: string): readonly string[] {
    return this.#parameters.all[name] ?? [];
  }

  bytes(): Promise<Buffer> {
    return this.#body.bytes();
  }

  text(): Promise<string> {
    return this.#body.text();
  }

  json<T>(): Promise<T> {
    return this.#body.json();
  }

  stream(): Readable {
    return this.#body.stream();
  }

  sha256(): Promise<string> {
    return this.#body.sha256();
  }

  async files(name?: string): Promise<UploadedFile[]> {
    return (await this.#form).files.filter((file) => name === undefined || file.name === name);
  }

  parts(): AsyncIterable<Part> {
    return partsOf(this.#exchange, this.#body);
  }

  setHeader(name: string, value: string | number | readonly string[]): void {
    const exchange = this.#exchange;
    if (exchange.status !== 0 && exchange.fault === undefined) {
      throw new Error(`the header "${name}" comes too late: the response has begun`);
    }
    exchange.addedHeaders = mergeHeaders(exchange.addedHeaders, headerList([[name, value]]));
  }

  setCookie(name: string, value: string, options: CookieOptions = {}): void {
    this.setHeader("set-cookie", formatCookie(name, value, options));
  }

  get #extras(): Extras {
    this.#made ??= {};
    return this.#made;
  }

  get #lifetime(): RequestLifetime {
    this.#extras.lifetime ??= new RequestLifetime(this.#exchange);
    return this.#extras.lifetime;
  }

  get #body(): RequestBody {
    this.#extras.body ??= new RequestBody(this.#exchange, this.#lifetime);
    return this.#extras.body;
  }

  get #form(): Promise<Form> {
    this.#extras.form ??= readForm(this.#exchange, this.#body);
    return this.#extras.form;
  }

  /** Until there has been validation, nothing is declared. */
  get #parameters(): Parameters {
    if (!this.#extras.parameters) {
      this.#extras.parameters = new Parameters();
      for (const { name } of urlEncodedFields(this.query)) this.#extras.parameters.reject(name, "undeclared");
    }
    return this.#extras.parameters;
  }
}

function headersOf(exchange: Exchange): Request["headers"] {
  const headers: Record<string, string | undefined> = Object.create(null);
  const raw = exchange.rawHeaders;
  for (let index = 0; index < raw.length; index += 2) {
    const name = (raw[index] as string).toLowerCase();
    headers[name] =
      name in headers ? `${headers[name]}${name === "cookie" ? "; " : ", "}${raw[index + 1]}` : raw[index + 1];
  }
  return headers;
}
