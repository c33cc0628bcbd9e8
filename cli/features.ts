/** Kore's are chosen when it is compiled. Every build of Redoubt has all of these. */
export const FEATURES: readonly string[] = [
  "tls",
  "acme",
  "http2",
  "websocket",
  "proxy",
  "pgsql",
  "tasks",
  "outbound",
  "jsonrpc",
  "cluster",
  "metrics",
];
