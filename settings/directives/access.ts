// Who may make a request, and how large it may be.
import { isIP } from "node:net";
import type { Arguments } from "../arguments.ts";
import { type Directive, directivesIn, type Reader } from "../directive.ts";
import { quoted, SettingsError } from "../errors.ts";
import type { Domain, Route, Settings } from "../model.ts";
import { declare } from "../names.ts";

/** Those that make a route in one line. */
const ROUTE_LINES = ["filemap", "mount", "proxy", "metrics", "health", "readiness"];
const LIMITS = ["allow_from", "body_max", "rate_limit"];

export function isAddressBlock(word: string): boolean {
  const [, address = "", bits = "0"] = /^([^/]+)(?:\/(\d+))?$/.exec(word) ?? [];
  const family = isIP(address);
  return family !== 0 && Number(bits) <= (family === 4 ? 32 : 128);
}

function readAddressBlock(args: Arguments): string {
  const word = args.word();
  if (isAddressBlock(word) && !word.includes("%")) return word;
  return args.fail(`${quoted(word)} is not an address, or a block such as 10.0.0.0/8`);
}

function limitsOf(scope: "domain" | "route"): Directive[] {
  return directivesIn(scope, {
    allow_from: {
      usage: "ADDRESS[/BITS]...",
      summary: `Other clients of this ${scope} get 403. Repeatable.`,
      apply(args, target) {
        target.allowFrom = [...(target.allowFrom ?? []), ...args.each(() => readAddressBlock(args))];
      },
    },
    body_max: {
      usage: "SIZE",
      summary: `Replaces \`http_body_max\` in this ${scope}.`,
      apply(args, target) {
        target.bodyMax = args.size();
      },
    },
  });
}

export const accessDirectives: Directive[] = [
  ...directivesIn("global", {
    basic_auth: {
      usage: "NAME FILE",
      summary: "An authentication that asks for a user and a password, and finds them in an htpasswd file.",
      apply(args, settings) {
        const name = args.word();
        if (!/^[\w.-]+$/.test(name))
          args.misuse(`the name ${quoted(name)} takes only letters, digits, ".", "_" and "-"`);
        declare(settings.basicAuths, "the authentication", { name, ...args.path() });
      },
    },
  }),
  ...limitsOf("domain"),
  ...limitsOf("route"),
];

/** Lets a line that makes a route open a block for that route's limits. */
export function withLimitsBlock(directive: Directive): Directive {
  if (!ROUTE_LINES.includes(directive.name)) return directive;
  return {
    ...directive,
    usage: `${directive.usage} [{]`,
    apply(args: Arguments, domain: Domain, reader: Reader): void {
      directive.apply(args, domain as never, reader);
      if (args.opensBlock) reader.open({ kind: "route", target: domain.routes.at(-1) as Route, only: LIMITS });
    },
  };
}

/** Once all has been read: tells passwords from the application's authentications, and finds the largest body. */
export function completeAccess({ basicAuths, authentications, domains, http }: Settings): void {
  for (const { name, at } of basicAuths) {
    const twin = authentications.find((other) => other.name === name);
    if (twin) throw new SettingsError(at, `the authentication ${quoted(name)} is also declared at ${twin.at}`);
  }
  const routes = domains.flatMap((domain) => domain.routes);
  for (const route of routes) {
    if (!basicAuths.some(({ name }) => name === route.authenticate)) continue;
    route.basicAuth = route.authenticate;
    route.authenticate = undefined;
  }
  for (const { bodyMax = 0 } of [...domains, ...routes]) {
    if (bodyMax > (http.largestBody ?? http.bodyMax)) http.largestBody = bodyMax;
  }
}
