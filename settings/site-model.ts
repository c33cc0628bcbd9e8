// The part of the settings that says what is served: servers, domains, routes and their guards.

import type { ExportName, Located, LocatedPath, RateLimit } from "./model.ts";
import type { ProxyOptions } from "./proxy-options.ts";

export interface Server extends Located {
  name: string;
  tls: boolean;
  bindings: Binding[];
  /** The one worker that accepts its connections. Unset: they all do. */
  worker?: Located & { id: number };
  /** Trusted proxies begin their connections with a PROXY header. */
  proxyProtocol?: Located;
  /** The server to which it redirects requests for that server's domains. It has none of its own. */
  redirectsTo?: string;
}

export interface DefaultPort extends Located {
  port: number;
}

interface TcpAddress {
  host: string;
  port: number;
  /** It is left out on a host that lacks this kind of address. */
  isOptional?: boolean;
}

export type Binding = Located & { handler?: ExportName } & (TcpAddress | { path: string });

export interface Limits {
  rateLimit?: RateLimit;
  /** Addresses and CIDR blocks. Unset: anyone. */
  allowFrom?: string[];
  bodyMax?: number;
}

export interface Domain extends Located, Limits {
  /** In lower case; a shell glob. */
  pattern: string;
  /** Set for a further name of a block, to the first. That one holds the rules and routes for them all. */
  aliasOf?: string;
  server: string;
  certFile?: LocatedPath;
  keyFile?: LocatedPath;
  acme: boolean;
  acmeDnsAlias?: string;
  clientVerify?: { ca: LocatedPath; crl?: LocatedPath };
  clientVerifyDepth: number;
  /** A path, or STANDARD_OUTPUT. */
  accessLog?: LocatedPath;
  headers?: HeaderRule[];
  compress?: boolean;
  errorPages?: ErrorPage[];
  proxy?: ProxyOptions;
  rules: Rule[];
  routes: Route[];
}

export interface HeaderRule {
  /** In lower case. */
  name: string;
  /** Unset: the header is removed. */
  value?: string;
  pattern?: string;
}

export interface ErrorPage extends LocatedPath {
  statuses: number[];
  /** The file as Latin-1. The parent reads it. */
  content?: string;
}

export const STANDARD_OUTPUT = "-";

/** A `redirect`, or without a target a `return`. */
export interface Rule extends Located {
  pattern: string;
  status: number;
  target?: string;
}

export interface Route extends Located, Limits {
  match: "exact" | "regex" | "prefix";
  /** Unless it is a regex, decoded and normalised as a request's path is. */
  path: string;
  /** In upper case. Unset: whatever the target takes. */
  methods?: string[];
  target: Target;
  /** Set on a filemap that leaves what it does not find to the routes after it, the last of which is its fallback. */
  fallsThrough?: boolean;
  /** A route has at most one of these two. Only the first takes application code. */
  authenticate?: string;
  basicAuth?: string;
  parameters: ParameterRule[];
  /** The handler starts before the body has arrived, and reads it as it comes. */
  streamBody: boolean;
  onHeaders?: ExportName;
  onBodyChunk?: ExportName;
  onFree?: ExportName;
}

export type Target =
  | { kind: "handler"; handler: ExportName }
  /** `fallback` names the page for what is not found. */
  | { kind: "filemap"; directory: string; fallback?: Located & { name: string } }
  | { kind: "mount"; application: ExportName }
  | { kind: "proxy"; upstreams: string[] }
  /** `path` replaces the route's prefix. */
  | { kind: "app"; name: string; path?: string }
  | { kind: "monitor"; page: MonitorPage };

export type MonitorPage = "metrics" | "health" | "readiness";

export interface ParameterRule extends Located {
  method: string;
  source: "query" | "body";
  name: string;
  validator: string;
}

export type Validator = Located & { name: string } & ({ pattern: string } | { function: ExportName });

export interface Authentication extends Located {
  name: string;
  type: "cookie" | "header" | "request";
  /** The name of the cookie or header. */
  value?: string;
  validator: string;
  redirect?: string;
}

export interface BasicAuth extends LocatedPath {
  name: string;
  /** The parent reads them. Each user's bytes are held as Latin-1. */
  users?: { user: string; hash: string }[];
}
