// Configuration in code. Each method is the directive of the same name, and takes that directive's words.
import type { ConnectionHandler } from "./raw.ts";
import type { Handler, Request } from "./request.ts";

/** A boolean stands for yes or no. */
type Word = string | number | boolean;
/** Stands where a configuration file would name an export. */
type Callback = (...args: never[]) => unknown;

type Directives<Name extends string, Block> = Record<Name, (...words: Word[]) => Block>;

type GlobalDirective =
  | "include"
  | "load"
  | "deployment"
  | "pidfile"
  | "logfile"
  | "log_level"
  | "workers"
  | `worker_${"max_connections" | "rlimit_nofiles" | "accept_threshold" | "set_affinity" | "death_policy" | "no_accept"}`
  | `worker_${"start" | "stall" | "drain" | "stop"}_timeout`
  | "worker_memory_max"
  | "socket_backlog"
  | `${"https" | "http"}_port`
  | "env_file"
  | "pledge"
  | "unveil"
  | "data"
  | "seccomp"
  | "seccomp_tracing"
  | `tls_${"version" | "cipher" | "handshake_timeout" | "ticket_rotation"}`
  | `acme_${"provider" | "email" | "ca" | "challenge" | "profile" | "key_type" | "external_account"}`
  | `acme_dns_${"server" | "key" | "alias" | "check" | "timeout"}`
  | "watch_certificates"
  | `http_${"header_max" | "header_timeout" | "body_max" | "body_timeout" | "body_disk_offload" | "body_disk_path"}`
  | `http_${"keepalive_time" | "send_timeout" | "hsts_enable" | "request_limit" | "server_version" | "pretty_error"}`
  | `http_${"body_idle_timeout" | "body_min_rate" | "hsts_subdomains" | "media_type"}`
  | "http2"
  | "http2_max_streams"
  | `websocket_${"maxframe" | "timeout" | "compress"}`
  | "rate_limit"
  | "trusted_proxies"
  | "basic_auth"
  | "accesslog_format"
  | `filemap_${"index" | "ext"}`
  | `proxy_${"connect_timeout" | "timeout" | "ca" | "path"}`
  | "pgsql"
  | `pgsql_${"conn_max" | "queue_limit"}`
  | "task_threads"
  | "outbound"
  | "secret"
  | "secret_header"
  | "outbound_strict"
  | `curl_${"timeout" | "recv_max"}`;

/** A method that opens a block returns that block. Every other returns its own, so calls chain. */
export interface Configuration extends Directives<GlobalDirective, Configuration> {
  app(name: string): AppBlock;
  server(name: string): ServerBlock;
  domain(pattern: string, ...more: string[]): DomainBlock;
  privsep(role: "worker" | "keymgr" | "acme"): PrivsepBlock;
  authentication(name: string): AuthenticationBlock;
  validator(name: string, kind: "regex", pattern: string): Configuration;
  validator(name: string, kind: "function", test: string | ((value: string, req: Request) => unknown)): Configuration;
  validator(name: string, kind: "function", test: (req: Request) => unknown): Configuration;
}

type AppDirective =
  | "directory"
  | "run"
  | "instances"
  | "node"
  | "env"
  | "env_file"
  | "data"
  | "memory_max"
  | "overlap"
  | "outbound"
  | "secret"
  | "secret_header"
  | "runas"
  | "pledge"
  | "unveil"
  | "seccomp";

export interface AppBlock extends Directives<AppDirective, AppBlock> {}

export interface ServerBlock extends Directives<"tls" | "worker" | "proxy_protocol", ServerBlock> {
  bind(host: string, port: number | string, protocol?: string | ConnectionHandler): ServerBlock;
  unix(path: string, protocol?: string | ConnectionHandler): ServerBlock;
}

export interface PrivsepBlock extends Directives<"root" | "runas" | "skip", PrivsepBlock> {}

export interface AuthenticationBlock
  extends Directives<`authentication_${"type" | "value" | "validator" | "uri"}`, AuthenticationBlock> {}

type DomainDirective =
  | "attach"
  | "accesslog"
  | "certfile"
  | "certkey"
  | "acme"
  | "acme_dns_alias"
  | "client_verify"
  | "client_verify_depth"
  | "rate_limit"
  | "redirect"
  | "return"
  | "allow_from"
  | "body_max"
  | "header"
  | "compress"
  | "error_page"
  | "filemap"
  | "fallback"
  | "proxy"
  | `proxy_${"header" | "balance" | "health" | "upgrade" | "http2"}`
  | "metrics"
  | "health"
  | "readiness";

export interface DomainBlock extends Directives<DomainDirective, DomainBlock> {
  route(path: string): RouteBlock;
  mount(prefix: string, application: string | object, authentication?: string): DomainBlock;
}

export interface RouteBlock
  extends Directives<
    "methods" | "authenticate" | "validate" | "stream_body" | "rate_limit" | "allow_from" | "body_max",
    RouteBlock
  > {
  handler(handler: string | Handler): RouteBlock;
  on_headers(hook: string | ((req: Request) => unknown)): RouteBlock;
  on_body_chunk(hook: string | Callback): RouteBlock;
  on_free(hook: string | ((req: Request) => unknown)): RouteBlock;
}

/**
 * The type of an application's `configure` export, which `redoubt run app.ts` calls.
 *
 * @example
 * export const configure: Configure = (conf) => {
 *   conf.server("https").bind("127.0.0.1", 8443);
 *   conf.domain("*").attach("https").route("/").handler(() => "Hello, World!");
 * };
 */
export type Configure = (conf: Configuration, args: readonly string[]) => unknown;
