// Validated settings: plain data that survives JSON. Times are in milliseconds, sizes in bytes, and paths
// are absolute as seen from outside any jail.

import type { LogLevel } from "../base/log.ts";
import type { PromiseName } from "./promises.ts";
import type { Authentication, BasicAuth, DefaultPort, Domain, Server, Validator } from "./site-model.ts";

export * from "./site-model.ts";

/** Where something was declared, as "FILE:LINE". */
export interface Located {
  at: string;
}

/** An export of one of the loaded modules. */
export interface ExportName extends Located {
  name: string;
}

export interface LocatedPath extends Located {
  path: string;
}

export interface Settings {
  /** The directory that the server was started in. */
  directory: string;
  deployment: "development" | "docker" | "production";
  pidFile?: string;
  logFile?: string;
  logLevel: LogLevel;
  modules: Module[];
  environmentFiles: LocatedPath[];
  /** What those files set for workers. Empty until the parent has read them. */
  variables: Record<string, string>;
  workers: WorkerSettings;
  privsep: Record<Role, Privsep>;
  sandbox: SandboxSettings;
  tls: TlsSettings;
  acme: AcmeSettings;
  http: HttpSettings;
  files: FileSettings;
  websocket: WebSocketSettings;
  proxy: ProxySettings;
  pgsql: PgsqlSettings;
  tasks: { threads: number };
  outbound: OutboundSettings;
  /** The workers'. */
  secrets: SecretSettings;
  apps: App[];
  servers: Server[];
  /** Those that were given, for a configuration that declares no server. */
  ports: { https?: DefaultPort; http?: DefaultPort };
  domains: Domain[];
  validators: Validator[];
  authentications: Authentication[];
  basicAuths: BasicAuth[];
  /** Set by `learn`: what the sandbox would deny is recorded and allowed. */
  isLearning?: boolean;
  /** How a denial says what to add. `serve` has no configuration, and so wants flags. */
  remedies?: "directives" | "flags";
  /** From the command line. Unset on a single machine. */
  cluster?: ClusterSettings;
  /** From the command line. No directive sets it. */
  debugging?: DebuggingSettings;
}

export interface DebuggingSettings {
  /** A handler's error goes to the client. */
  showsErrors?: boolean;
  /** That of the first process, or 0 for any. */
  inspectorPort?: number;
  profileDirectory?: string;
}

export interface ClusterSettings {
  role: "front" | "minion";
  tokenFile?: string;
  /** On a minion, the id of its first worker, and the arguments that the front has for the application. */
  firstId?: number;
  args?: string[];
}

export interface Module extends LocatedPath {
  onload?: ExportName;
  /** Its `configure` export declared these settings. */
  configures?: boolean;
}

export const MAX_WORKERS = 255;
export const DNS_PORT = 53;

export interface WorkerSettings {
  /** Unset: as many as there are CPUs to use. */
  count?: number;
  maxConnections: number;
  descriptorLimit?: number;
  acceptThreshold: number;
  affinity: boolean;
  deathPolicy: "restart" | "terminate";
  noAccept: number[];
  backlog: number;
  startTimeout: number;
  /** 0 for none. */
  stallTimeout: number;
  /** Resident bytes. Unset or 0 for no limit. */
  memoryMax?: number;
  drainTimeout: number;
  stopTimeout: number;
}

export type Role = "worker" | "keymgr" | "acme";

export interface Privsep {
  root?: LocatedPath;
  runas?: Located & { user: string };
  skipChroot: boolean;
  skipRunas: boolean;
}

export interface SandboxSettings {
  tracing: boolean;
  promises: PromiseName[];
  /** With `isData`, a directory that is made for the workers if it is missing. */
  unveiled: (LocatedPath & { access: "r" | "rw"; isData?: boolean })[];
  rules: SeccompRule[];
}

export interface SeccompRule {
  syscall: string;
  /** Unset: the call is allowed. */
  errno?: number;
  /** The value is in decimal, because it may need 64 bits. */
  test?: { kind: "arg" | "flag" | "mask"; index: number; value: string };
}

export interface TlsSettings {
  version: "1.2" | "1.3" | "both";
  ciphers: string;
  handshakeTimeout: number;
  ticketRotation: number;
  watchesCertificates: boolean;
}

export type ChallengeType = "tls-alpn-01" | "http-01" | "dns-01";

export interface NameServer {
  host: string;
  port: number;
}

export interface AcmeSettings {
  provider: string;
  email?: string;
  ca?: LocatedPath;
  profile?: string;
  /** For all names but wildcards. */
  challenge: ChallengeType;
  keyType: "p256" | "rsa";
  /** The secret is in a file that only keymgr reads. */
  externalAccount?: { keyId: string; secretFile: LocatedPath };
  dnsServer?: NameServer;
  /** Only keymgr reads it. */
  dnsKey?: LocatedPath;
  dnsAlias?: string;
  /** Unset: the zone's own name servers. */
  dnsChecks?: NameServer[];
  dnsTimeout: number;
}

export interface HttpSettings {
  headerMax: number;
  headerTimeout: number;
  bodyMax: number;
  /** The largest `body_max`, if that is above `bodyMax`. It holds for a request until it has been routed. */
  largestBody?: number;
  /** Each of these three is set only if it was given. */
  bodyTimeout?: number;
  bodyIdleTimeout?: number;
  /** In bytes a second. */
  bodyMinRate?: number;
  bodyDiskOffload: number;
  bodyDiskPath: string;
  keepAliveTime: number;
  sendTimeout: number;
  /** In seconds, as sent; 0 for none. */
  hstsMaxAge: number;
  hstsSubdomains: boolean;
  requestLimit: number;
  serverVersion: string;
  prettyErrors: boolean;
  accessLogFormat: "kore" | "json";
  http2: boolean;
  http2MaxStreams: number;
  /** Addresses and CIDR blocks, and "unix". */
  trustedProxies: string[];
  rateLimit?: RateLimit;
}

export interface RateLimit {
  requests: number;
  period: number;
  burst: number;
}

export interface FileSettings {
  index: string;
  extension?: string;
  /** Extensions have no dot. */
  mediaTypes: { type: string; extensions: string[] }[];
  /** Where asset_serve_ handlers find their files. */
  assets: string;
}

export interface WebSocketSettings {
  maxFrame: number;
  compress: boolean;
  timeout: number;
}

export interface ProxySettings {
  connectTimeout: number;
  timeout: number;
  /** Which form of a request's path upstreams and mounted applications get. */
  path: "sent" | "normalised";
  ca?: LocatedPath;
  /** The certificates in `ca`. The parent reads them, because workers may be unable to. */
  trusted?: string[];
}

export interface DatabaseSettings extends Located {
  name: string;
  /** In either of libpq's forms. It may hold a password. */
  conninfo: string;
  /** The conninfo's sslrootcert. */
  ca?: LocatedPath;
  /** The certificates in `ca`, as the parent read them. */
  trusted?: string[];
}

export interface PgsqlSettings {
  databases: DatabaseSettings[];
  /** For each database, in each worker; 0 for no limit. */
  connMax: number;
  queueLimit: number;
}

/** For the requests that the application makes itself. */
export interface OutboundSettings {
  /** 0 for none. */
  timeout: number;
  receiveMax: number;
  /** Where it may connect without `pledge inet` or `pledge unix`. */
  destinations: Destination[];
  /** Workers connect through an egress process, as apps do. */
  isStrict: boolean;
  /** The first line with a wildcard or a range. */
  needsStrict?: Located;
}

/** A TCP peer, or a Unix socket. In an `outbound` line, a host may also be a wildcard or a range of addresses. */
export type Destination = { host: string; port: number } | { socket: string };

export interface SecretSettings {
  entries: Secret[];
  /** Those that carry credentials besides the usual ones, in lower case. */
  headers: string[];
}

/** A value that the application uses but never has. Only egress reads the file at `path`. */
export interface Secret extends LocatedPath {
  /** Of the variable that holds its placeholder. */
  name: string;
  hosts: SecretHost[];
}

export type SecretHost = { host: string; port: number };

export const APP_NAME = /^[A-Za-z\d][\w.-]{0,63}$/;
export const MAX_INSTANCES = 255;

/** A Node application that runs in processes of its own. */
export interface App extends Located {
  name: string;
  directory: LocatedPath;
  /** Node's arguments. */
  command: string[];
  instances: number;
  /** Unset: the pinned runtime. */
  node?: LocatedPath;
  /** It may hold passwords. */
  environment: Record<string, string>;
  environmentFiles: LocatedPath[];
  data: LocatedPath[];
  memoryMax?: number;
  overlap: boolean;
  destinations: Destination[];
  secrets: SecretSettings;
  runas?: Privsep["runas"];
  sandbox: SandboxSettings;
}
