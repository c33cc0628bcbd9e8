import type { Domain } from "../../../../settings/model.ts";
import type { ContentCoding } from "../../core/body-encoder.ts";
import type { Exchange } from "../../core/exchange.ts";
import type { HeaderList, StandardHeaders } from "../../core/headers.ts";
import type { Page, ResponseFilter } from "../../core/response-filter.ts";
import { fileLibraries } from "../../endpoints/files/libraries.ts";
import { mediaTypeOf } from "../../endpoints/files/media-types.ts";
import { Compression } from "./compression.ts";
import { HeaderRules } from "./header-rules.ts";

interface Lines {
  rules: HeaderRules;
  pages: Map<number, Page>;
  compress: boolean;
}

/** Undefined for a domain that changes no response, whose requests then cost nothing. */
export function createFilters(domain: Domain): ((exchange: Exchange) => ResponseFilter) | undefined {
  const { headers = [], errorPages = [], compress = false } = domain;
  if (headers.length === 0 && errorPages.length === 0 && !compress) return undefined;
  // Now, so that the first request does not wait for them.
  if (compress) fileLibraries();
  const pages = new Map<number, Page>();
  for (const { statuses, path, content = "" } of errorPages) {
    const type = mediaTypeOf(path) ?? "text/html; charset=utf-8";
    const page = { headers: ["content-type", type], body: Buffer.from(content, "latin1") };
    for (const status of statuses) pages.set(status, page);
  }
  const lines = { rules: new HeaderRules(headers), pages, compress };
  return (exchange) => new DomainFilter(exchange, lines);
}

class DomainFilter implements ResponseFilter {
  standardHeaders: StandardHeaders;
  readonly #exchange: Exchange;
  readonly #lines: Lines;
  #compression?: Compression;
  #contentPath?: string;

  constructor(exchange: Exchange, lines: Lines) {
    this.standardHeaders = exchange.service.standardHeaders;
    this.#exchange = exchange;
    this.#lines = lines;
    if (lines.compress) this.#compression = new Compression(exchange);
  }

  get coding(): ContentCoding | undefined {
    return this.#compression?.coding;
  }

  errorPage(status: number): Page | undefined {
    return this.#lines.pages.get(status);
  }

  headersFor(status: number, own: HeaderList, length: number | undefined): HeaderList {
    const { path } = this.#exchange;
    const { headers, removed } = this.#lines.rules.apply(status, own, path, this.#contentPath ?? path);
    for (const name of removed) this.standardHeaders = this.standardHeaders.without(name);
    return this.#compression?.headersFor(status, headers, length) ?? headers;
  }

  answersWithFile(path?: string): void {
    this.#compression = undefined;
    this.#contentPath ??= path;
  }
}
