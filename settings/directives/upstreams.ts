import { messageOf } from "../../base/errors.ts";
import type { Arguments } from "../arguments.ts";
import { type Directive, directivesIn, setting } from "../directive.ts";
import { quoted } from "../errors.ts";
import type { Target } from "../model.ts";
import { parseAppUrl, parseUpstreamUrl } from "../upstream-url.ts";
import { newRoute, readPrefix } from "./routing.ts";

export function targetOf(args: Arguments, upstreams: string[]): Target {
  const [app] = upstreams.filter((url) => url.startsWith("app:"));
  if (app && upstreams.length > 1)
    args.fail(`${quoted(app)} must be the only upstream; for more processes, use instances`);
  try {
    if (app) return { kind: "app", ...parseAppUrl(app) };
    for (const url of upstreams) parseUpstreamUrl(url);
    return { kind: "proxy", upstreams };
  } catch (error) {
    return args.fail(messageOf(error));
  }
}

export const upstreamDirectives: Directive[] = [
  ...directivesIn("global", {
    proxy_connect_timeout: setting(
      ["proxy", "connectTimeout"],
      "TIME",
      (args) => args.duration(),
      "How long connecting to an upstream may take, TLS included, before the next is tried.",
    ),
    proxy_timeout: setting(
      ["proxy", "timeout"],
      "TIME",
      (args) => args.duration(),
      "How long an upstream may keep a request waiting without taking or sending anything.",
    ),
    proxy_path: setting(
      ["proxy", "path"],
      "sent|normalised",
      (args) => args.choice(["sent", "normalised"]),
      "Whether upstreams and mounts get a path as the client sent it, where that is safe, or always as rules see it.",
    ),
    proxy_ca: setting(
      ["proxy", "ca"],
      "FILE",
      (args) => args.path(),
      "The certificates that https upstreams are verified against, in place of the public roots.",
    ),
  }),
  ...directivesIn("domain", {
    mount: {
      usage: "/PREFIX/ EXPORT [AUTHENTICATION]",
      summary: "Serves an Express, Fastify, Hono or other Node application under a prefix.",
      apply(args, domain) {
        const route = newRoute(args.at, "prefix", readPrefix(args), { kind: "mount", application: args.exportName() });
        domain.routes.push({ ...route, authenticate: args.more ? args.word() : undefined });
      },
    },
    proxy: {
      usage: "/PREFIX/ URL...|app:NAME [AUTHENTICATION]",
      summary: "Forwards to HTTP upstreams in turn, or to an app. A path in a URL replaces the prefix.",
      apply(args, domain) {
        const prefix = readPrefix(args);
        const upstreams = args.each(() => args.word());
        const endsInName = upstreams.length > 1 && !/[:/]/.test(upstreams.at(-1) as string);
        const authenticate = endsInName ? upstreams.pop() : undefined;
        domain.routes.push({ ...newRoute(args.at, "prefix", prefix, targetOf(args, upstreams)), authenticate });
      },
    },
  }),
];
