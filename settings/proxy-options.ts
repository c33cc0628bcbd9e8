// What a domain's proxy_ lines say. They hold for all of its upstreams and apps.

export type Balance = "turns" | "least" | "client";

export interface ProxyOptions {
  /** Where the first of the lines stands, and its directive. */
  at: string;
  directive: string;
  headers: ProxyHeader[];
  /** Unset: "client" for an app, and otherwise "turns". */
  balance?: Balance;
  healthCheck?: HealthCheckSettings;
  /** Protocols besides WebSocket, in lower case. */
  upgrades: string[];
  /** Whether https upstreams are offered HTTP/2. */
  http2: boolean;
}

export interface ProxyHeader {
  /** In lower case. */
  name: string;
  /** It may hold HOST_PLACEHOLDER, or a secret. Unset: the header is removed. */
  value?: string;
}

export const HOST_PLACEHOLDER: RegExp = /\$host\b/g;

export interface HealthCheckSettings {
  /** A path and perhaps a query, as sent. */
  target: string;
  interval: number;
}
