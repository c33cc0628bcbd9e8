import type { Arguments } from "../arguments.ts";
import { type Directive, directivesIn } from "../directive.ts";
import { quoted } from "../errors.ts";
import type { Domain, Route, Target } from "../model.ts";
import { exactPath, pathRegex } from "./patterns.ts";

export const METHODS = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"] as const;

export function readPrefix(args: Arguments): string {
  const prefix = args.word();
  if (prefix.startsWith("/") && prefix.endsWith("/")) return exactPath(args, prefix);
  return args.fail(`the prefix ${quoted(prefix)} must start and end with "/"`);
}

export function newRoute(at: string, match: Route["match"], path: string, target: Target): Route {
  return { at, match, path, target, parameters: [], streamBody: false };
}

export function matchOf(written: string): "exact" | "regex" {
  return written.startsWith("/") ? "exact" : "regex";
}

/** The route's handler is yet to be named. */
export function addHandlerRoute(args: Arguments, domain: Domain, match: "exact" | "regex", written: string): Route {
  const path = match === "exact" ? exactPath(args, written) : pathRegex(args, written);
  const route = newRoute(args.at, match, path, { kind: "handler", handler: { name: "", at: args.at } });
  domain.routes.push(route);
  return route;
}

export const routingDirectives: Directive[] = [
  ...directivesIn("domain", {
    route: {
      usage: "PATH|REGEX {",
      summary: "Sends one path, or those that match a regular expression, to a handler. A path starts with /.",
      apply(args, domain, reader) {
        const written = args.pattern();
        const route = addHandlerRoute(args, domain, matchOf(written), written);
        reader.open({ kind: "route", target: route });
      },
    },
    redirect: {
      usage: "REGEX STATUS TARGET",
      summary:
        "Redirects matching paths. In the target, $1 to $9 are the captures, $qs is the query and $host the host.",
      apply(args, domain) {
        const pattern = pathRegex(args, args.pattern());
        domain.rules.push({ at: args.at, pattern, status: args.integer(300, 399), target: args.word() });
      },
    },
    return: {
      usage: "REGEX STATUS",
      summary: "Answers matching paths with an error status.",
      apply(args, domain) {
        domain.rules.push({ at: args.at, pattern: pathRegex(args, args.pattern()), status: args.integer(400, 600) });
      },
    },
  }),
  ...directivesIn("route", {
    handler: {
      usage: "EXPORT",
      summary: "The function that answers.",
      apply(args, route) {
        route.target = { kind: "handler", handler: args.exportName() };
      },
    },
    methods: {
      usage: "METHOD...",
      summary: "The methods that the route takes. GET brings HEAD with it.",
      byDefault: "all",
      apply(args, route) {
        route.methods = args.each(() => args.choice(METHODS));
      },
    },
    stream_body: {
      usage: "yes|no",
      summary: "Starts the handler before the body has arrived, to read it as it comes.",
      byDefault: () => false,
      apply(args, route) {
        route.streamBody = args.flag();
      },
    },
    on_headers: {
      usage: "EXPORT",
      summary: "Called once the head has arrived, ahead of authentication.",
      apply(args, route) {
        route.onHeaders = args.exportName();
      },
    },
    on_body_chunk: {
      usage: "EXPORT",
      summary: "Takes the body piece by piece, in place of its being kept.",
      apply(args, route) {
        route.onBodyChunk = args.exportName();
      },
    },
    on_free: {
      usage: "EXPORT",
      summary: "Called when the request is over, however it ended.",
      apply(args, route) {
        route.onFree = args.exportName();
      },
    },
  }),
];
