import type { Directive } from "../directive.ts";
import { accessDirectives, withLimitsBlock } from "./access.ts";
import { acmeDirectives } from "./acme.ts";
import { applicationDirectives } from "./application.ts";
import { appDirectives } from "./apps.ts";
import { fallbackDirectives } from "./fallback.ts";
import { fileDirectives } from "./files.ts";
import { httpDirectives } from "./http.ts";
import { ignoredDirectives } from "./ignored.ts";
import { monitoringDirectives } from "./monitoring.ts";
import { olderSpellingsOf } from "./older.ts";
import { processDirectives } from "./processes.ts";
import { proxyOptionDirectives } from "./proxy-options.ts";
import { responseDirectives } from "./responses.ts";
import { routingDirectives } from "./routing.ts";
import { sandboxDirectives } from "./sandbox.ts";
import { secretDirectives } from "./secrets.ts";
import { serverDirectives } from "./servers.ts";
import { tlsDirectives } from "./tls.ts";
import { upstreamDirectives } from "./upstreams.ts";
import { validationDirectives } from "./validation.ts";

/** Today's directives, under the headings of the reference. */
export const topics: Record<string, readonly Directive[]> = {
  Processes: processDirectives,
  Application: applicationDirectives,
  Apps: appDirectives,
  Secrets: secretDirectives,
  Sandbox: sandboxDirectives,
  "Servers and domains": serverDirectives,
  TLS: tlsDirectives,
  ACME: acmeDirectives,
  HTTP: httpDirectives,
  Routes: routingDirectives,
  Access: accessDirectives,
  Responses: responseDirectives,
  "Validation and authentication": validationDirectives,
  Files: [...fileDirectives.map(withLimitsBlock), ...fallbackDirectives],
  "Mounts and proxies": [...upstreamDirectives.map(withLimitsBlock), ...proxyOptionDirectives],
  Monitoring: monitoringDirectives.map(withLimitsBlock),
};

const current = Object.values(topics).flat();
export const olderDirectives: readonly Directive[] = olderSpellingsOf(current);

/** The directive table. Where a name has two forms in one kind of block, the current one comes first. */
export const directives: readonly Directive[] = [...current, ...olderDirectives, ...ignoredDirectives];
