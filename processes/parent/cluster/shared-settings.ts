// The settings that a front sends its minions. Whatever the schema does not name stays behind, and a minion's parent,
// which may be root, acts only on fields whose shape it has checked. settings-skew.ts has the rules for new fields.

import * as v from "valibot";
import { logLevels } from "../../../base/log.ts";
import { isWithin } from "../../../base/paths.ts";
import { frontPath, parsed } from "../../../ipc/cluster/manifest.ts";
import { isServedByFront } from "../../../ipc/cluster/routes.ts";
import { count } from "../../../ipc/shapes.ts";
import { APP_NAME, MAX_INSTANCES, type Route, type SandboxSettings, type Settings } from "../../../settings/model.ts";
import { VARIABLE_NAME } from "../../../settings/names.ts";
import { promiseNames } from "../../../settings/promises.ts";
import { rootOf } from "../../../settings/queries.ts";
import { variablesOf } from "../apps/plan.ts";
import { readCertificates } from "../client-trust.ts";
import { readSiteFiles } from "../site-files.ts";
import * as forWorkers from "./worker-settings.ts";

const text = v.string();
const at = text;
const { exportName } = forWorkers;
const located = v.object({ at, path: frontPath });

const domain = v.object({
  at,
  pattern: text,
  aliasOf: v.optional(text),
  server: text,
  clientVerify: v.optional(v.object({ ca: located })),
  clientVerifyDepth: count,
  proxy: v.optional(forWorkers.proxyOptions),
  bodyMax: v.optional(count),
  errorPages: v.optional(v.array(v.object({ at, path: text, statuses: v.array(count), content: text }))),
  routes: v.array(forWorkers.route),
});

const seccompRule = v.object({
  syscall: text,
  errno: v.optional(v.pipe(count, v.maxValue(4095))),
  test: v.optional(
    v.object({
      kind: v.picklist(["arg", "flag", "mask"]),
      index: v.pipe(count, v.maxValue(5)),
      value: v.pipe(text, v.regex(/^-?\d+$/)),
    }),
  ),
});

const sandbox = v.object({
  tracing: v.boolean(),
  promises: v.array(v.picklist(promiseNames)),
  unveiled: v.array(v.object({ ...located.entries, access: v.picklist(["r", "rw"]), isData: v.optional(v.boolean()) })),
  rules: v.array(seccompRule),
});

const destinations = v.array(v.union([v.object({ host: text, port: count }), v.object({ socket: text })]));

/** Where each minion finds its own files. No value travels. */
const secrets = v.object({
  entries: v.array(
    v.object({
      ...located.entries,
      name: v.pipe(text, v.regex(VARIABLE_NAME)),
      hosts: v.array(v.object({ host: text, port: count })),
    }),
  ),
  headers: v.array(text),
});

/** Without `runas`, since a minion keeps its own users, and with the variables of its files. */
const app = v.object({
  at,
  name: v.pipe(text, v.regex(APP_NAME)),
  directory: located,
  command: v.array(text),
  instances: v.pipe(count, v.minValue(1), v.maxValue(MAX_INSTANCES)),
  node: v.optional(located),
  environment: v.record(text, text),
  data: v.array(located),
  memoryMax: v.optional(count),
  overlap: v.boolean(),
  destinations,
  secrets,
  sandbox,
});

const sharedSettings = v.object({
  args: v.array(text),
  directory: frontPath,
  /** The workers' root, if they have one. */
  root: v.optional(located),
  isProduction: v.boolean(),
  logLevel: v.picklist(logLevels),
  modules: v.array(
    v.object({ ...located.entries, onload: v.optional(exportName), configures: v.optional(v.boolean()) }),
  ),
  variables: v.record(text, text),
  workers: v.object({
    deathPolicy: v.picklist(["restart", "terminate"]),
    descriptorLimit: v.optional(count),
    startTimeout: count,
    stallTimeout: count,
    memoryMax: v.optional(count),
    drainTimeout: count,
    stopTimeout: count,
  }),
  sandbox,
  apps: v.array(app),
  http: forWorkers.http,
  files: forWorkers.files,
  pgsql: v.object({
    databases: v.array(v.object({ at, name: text, conninfo: text, trusted: v.optional(v.array(text)) })),
    connMax: count,
    queueLimit: count,
  }),
  proxy: v.object({ connectTimeout: count, timeout: count, path: v.picklist(["sent", "normalised"]) }),
  websocket: forWorkers.websocket,
  tasks: forWorkers.tasks,
  outbound: v.object({
    timeout: count,
    receiveMax: count,
    isStrict: v.boolean(),
    destinations,
  }),
  secrets,
  /** The certificates of `proxy_ca`, which the hosts of secrets are verified against. */
  trusted: v.optional(v.array(text)),
  validators: v.array(forWorkers.validator),
  authentications: v.array(forWorkers.authentication),
  domains: v.array(domain),
});
export type SharedSettings = v.InferOutput<typeof sharedSettings>;

export function readSharedSettings(sent: unknown): SharedSettings {
  return parsed(sharedSettings, sent, "the settings for minions");
}

/** The front applies rate limits and answers routes that need no application code. A minion keeps only their guards. */
export function sharedSettingsOf(settings: Settings, args: string[]): SharedSettings {
  readSiteFiles(settings);
  const routeOf = (route: Route): Route => ({
    ...route,
    target: isServedByFront(route) ? { kind: "proxy", upstreams: [] } : route.target,
  });
  const databases = settings.pgsql.databases.map((each) => ({
    ...each,
    trusted: each.ca && readCertificates(each.ca),
  }));
  return readSharedSettings({
    ...settings,
    args,
    apps: settings.apps.map((each) => ({ ...each, environment: variablesOf(each) })),
    root: settings.privsep.worker.root,
    isProduction: settings.deployment === "production",
    pgsql: { ...settings.pgsql, databases },
    trusted: settings.proxy.ca && readCertificates(settings.proxy.ca),
    domains: settings.domains.map((each) => ({
      ...each,
      // Its headers may hold secrets, which only apps need there.
      proxy: settings.apps.length > 0 ? each.proxy : undefined,
      routes: each.routes.map(routeOf),
    })),
  });
}

/** Read-only paths beneath the workers' directory travel in the bundle. Others name the minion's own files. */
export function isBundled({ path, access }: SandboxSettings["unveiled"][number], settings: Settings): boolean {
  return access === "r" && isWithin(path, rootOf(settings, "worker"));
}
