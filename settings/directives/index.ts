import type { Directive } from "../directive.ts";
import { acmeDirectives } from "./acme.ts";
import { fileDirectives } from "./files.ts";
import { httpDirectives } from "./http.ts";
import { processDirectives } from "./processes.ts";
import { routingDirectives } from "./routing.ts";
import { sandboxDirectives } from "./sandbox.ts";
import { serverDirectives } from "./servers.ts";
import { tlsDirectives } from "./tls.ts";
import { upstreamDirectives } from "./upstreams.ts";
import { validationDirectives } from "./validation.ts";

/** The directive table. */
export const directives: readonly Directive[] = [
  ...processDirectives,
  ...sandboxDirectives,
  ...serverDirectives,
  ...tlsDirectives,
  ...acmeDirectives,
  ...httpDirectives,
  ...routingDirectives,
  ...validationDirectives,
  ...fileDirectives,
  ...upstreamDirectives,
];
