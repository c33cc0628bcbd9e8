// Kore's directives that have no meaning here. None of them decides what is served, or to whom.
import type { Arguments } from "../arguments.ts";
import type { Directive } from "../directive.ts";

function ignored(name: string, usage: string, reason: string): Directive {
  return {
    name,
    scope: "global",
    usage,
    summary: `${reason}.`,
    apply(args: Arguments): void {
      args.skipRest();
      args.notice(`has no effect. ${reason}`);
    },
  };
}

const dhparam: Directive = { ...ignored("tls_dhparam", "FILE", "Key exchange never uses DH parameters"), once: true };
const USE_TIMERS = "No function is called at intervals; start a timer in the module with setInterval";

export const ignoredDirectives: Directive[] = [
  ignored("rand_file", "FILE", "Random numbers come from the kernel"),
  dhparam,
  { ...dhparam, name: "ssl_dhparam" },
  ignored("ssl_no_compression", "", "TLS compression is always off"),
  ignored("http_request_ms", "N", "Handlers run as their requests arrive, not from a queue"),
  ignored("spdy_idle_time", "TIME", "SPDY has become HTTP/2, whose idle connections follow http_keepalive_time"),
  ignored("python_path", "DIRECTORY", "Modules are TypeScript or JavaScript, and their imports resolve as in Node"),
  ignored("kore_cb", "EXPORT", USE_TIMERS),
  ignored("kore_cb_interval", "N", USE_TIMERS),
  ignored("kore_cb_worker", "ID", USE_TIMERS),
];
