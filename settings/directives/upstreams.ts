import { messageOf } from "../../base/errors.ts";
import type { Arguments } from "../arguments.ts";
import { type Directive, directivesIn, setting } from "../directive.ts";
import { parseUpstreamUrl } from "../upstream-url.ts";
import { newRoute, readPrefix } from "./routing.ts";

function checkUpstream(args: Arguments, url: string): void {
  try {
    parseUpstreamUrl(url);
  } catch (error) {
    args.fail(messageOf(error));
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
      usage: "/PREFIX/ URL... [AUTHENTICATION]",
      summary: "Forwards to HTTP upstreams in turn. A path in a URL replaces the prefix.",
      apply(args, domain) {
        const prefix = readPrefix(args);
        const upstreams = args.each(() => args.word());
        const endsInName = upstreams.length > 1 && !/[:/]/.test(upstreams.at(-1) as string);
        const authenticate = endsInName ? upstreams.pop() : undefined;
        for (const url of upstreams) checkUpstream(args, url);
        domain.routes.push({ ...newRoute(args.at, "prefix", prefix, { kind: "proxy", upstreams }), authenticate });
      },
    },
  }),
];
