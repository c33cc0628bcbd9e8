// The shared settings that mostly workers read. Those run the front's code in any case, so few values are checked. But
// every field is named, and every choice listed, so that a minion notices what another release has added.

import * as v from "valibot";
import { frontPath } from "../../../ipc/cluster/manifest.ts";
import { count } from "../../../ipc/shapes.ts";
import type {
  Authentication,
  FileSettings,
  HttpSettings,
  ParameterRule,
  Route,
  Settings,
  Validator,
  WebSocketSettings,
} from "../../../settings/model.ts";
import type { HealthCheckSettings, ProxyHeader, ProxyOptions } from "../../../settings/proxy-options.ts";

type KeyOfAny<T> = T extends unknown ? keyof T : never;

/** A new field of T does not compile until it is named here, or in `OnFront` if only the front acts on it. */
function fieldsOf<T, OnFront extends keyof T = never>(
  entries: Record<Exclude<KeyOfAny<T>, OnFront>, v.GenericSchema>,
): v.GenericSchema<T> {
  return v.object(entries) as v.GenericSchema as v.GenericSchema<T>;
}

const any = v.optional(v.unknown());
const text = v.string();
export const exportName = v.object({ at: text, name: text });

const target = v.variant("kind", [
  v.object({ kind: v.literal("handler"), handler: exportName }),
  v.object({ kind: v.literal("mount"), application: exportName }),
  v.object({ kind: v.literal("app"), name: text, path: v.optional(text) }),
  // One placeholder server replaces all of the front's.
  v.object({ kind: v.literal("proxy"), upstreams: v.strictTuple([]) }),
]);

const parameter = fieldsOf<ParameterRule>({
  at: any,
  method: any,
  source: v.picklist(["query", "body"]),
  name: any,
  validator: any,
});

export const route = fieldsOf<Route, "rateLimit" | "allowFrom" | "basicAuth">({
  target,
  at: any,
  match: v.picklist(["exact", "regex", "prefix"]),
  path: any,
  methods: any,
  bodyMax: any,
  fallsThrough: any,
  authenticate: any,
  parameters: v.array(parameter),
  streamBody: any,
  onHeaders: v.optional(exportName),
  onBodyChunk: v.optional(exportName),
  onFree: v.optional(exportName),
});

export const http = fieldsOf<HttpSettings, "rateLimit">({
  headerMax: any,
  headerTimeout: any,
  bodyMax: any,
  largestBody: any,
  bodyTimeout: any,
  bodyIdleTimeout: any,
  bodyMinRate: any,
  bodyDiskOffload: count,
  bodyDiskPath: frontPath,
  keepAliveTime: any,
  sendTimeout: any,
  hstsMaxAge: any,
  hstsSubdomains: any,
  requestLimit: any,
  serverVersion: any,
  prettyErrors: any,
  accessLogFormat: any,
  http2: any,
  http2MaxStreams: any,
  trustedProxies: any,
});

export const files = fieldsOf<FileSettings>({ index: any, extension: any, mediaTypes: any, assets: frontPath });
export const websocket = fieldsOf<WebSocketSettings>({ maxFrame: any, compress: any, timeout: any });
export const tasks = fieldsOf<Settings["tasks"]>({ threads: any });
export const validator = fieldsOf<Validator>({ at: any, name: any, pattern: any, function: v.optional(exportName) });

export const authentication = fieldsOf<Authentication>({
  at: any,
  name: any,
  type: v.picklist(["cookie", "header", "request"]),
  value: any,
  validator: any,
  redirect: any,
});

export const proxyOptions = fieldsOf<ProxyOptions>({
  at: any,
  directive: any,
  headers: v.array(fieldsOf<ProxyHeader>({ name: any, value: any })),
  balance: v.optional(v.picklist(["turns", "least", "client"])),
  healthCheck: v.optional(fieldsOf<HealthCheckSettings>({ target: any, interval: any })),
  upgrades: any,
  http2: any,
});
