import type { Privsep, Settings } from "./model.ts";

const SECOND = 1000;
export const ACCEPT_THRESHOLD = 16;
/** These two are not in the settings, because an http_body_timeout that stands alone replaces them. */
export const BODY_IDLE_TIMEOUT: number = 60 * SECOND;
export const BODY_MIN_RATE = 256;

const CIPHERS = [
  "TLS_AES_128_GCM_SHA256",
  "TLS_AES_256_GCM_SHA384",
  "TLS_CHACHA20_POLY1305_SHA256",
  "ECDHE+AES128+AESGCM",
  "ECDHE+AESGCM",
  "ECDHE+CHACHA20",
].join(":");

export function defaultSettings(directory: string): Settings {
  const privsep = (): Privsep => ({ skipChroot: false, skipRunas: false });
  return {
    directory,
    deployment: "docker",
    logLevel: "info",
    modules: [],
    environmentFiles: [],
    variables: {},
    workers: {
      maxConnections: 10_000,
      acceptThreshold: ACCEPT_THRESHOLD,
      affinity: false,
      deathPolicy: "restart",
      noAccept: [],
      backlog: 5000,
      startTimeout: 30 * SECOND,
      stallTimeout: 30 * SECOND,
      drainTimeout: 30 * SECOND,
      stopTimeout: 8 * SECOND,
    },
    privsep: { worker: privsep(), keymgr: privsep(), acme: privsep() },
    sandbox: { tracing: false, promises: [], unveiled: [], rules: [] },
    tls: {
      version: "both",
      ciphers: CIPHERS,
      handshakeTimeout: 10 * SECOND,
      ticketRotation: 3600 * SECOND,
      watchesCertificates: false,
    },
    acme: {
      provider: "https://acme-v02.api.letsencrypt.org/directory",
      challenge: "tls-alpn-01",
      keyType: "p256",
      dnsTimeout: 120 * SECOND,
    },
    http: {
      headerMax: 16 * 1024,
      headerTimeout: 10 * SECOND,
      bodyMax: 1_024_000,
      bodyDiskOffload: 0,
      bodyDiskPath: "tmp_files",
      keepAliveTime: 20 * SECOND,
      sendTimeout: 60 * SECOND,
      hstsMaxAge: 31_536_000,
      hstsSubdomains: true,
      requestLimit: 10_000,
      serverVersion: "redoubt",
      prettyErrors: false,
      accessLogFormat: "kore",
      http2: true,
      http2MaxStreams: 100,
      trustedProxies: [],
    },
    files: { index: "index.html", mediaTypes: [], assets: "assets" },
    websocket: { maxFrame: 16_384, compress: false, timeout: 120 * SECOND },
    proxy: { connectTimeout: 5 * SECOND, timeout: 60 * SECOND, path: "sent" },
    pgsql: { databases: [], connMax: 2, queueLimit: 1000 },
    tasks: { threads: 2 },
    outbound: { timeout: 60 * SECOND, receiveMax: 2 * 1024 * 1024, destinations: [], isStrict: false },
    secrets: { entries: [], headers: [] },
    apps: [],
    servers: [],
    ports: {},
    domains: [],
    validators: [],
    authentications: [],
    basicAuths: [],
  };
}
