import type { Arguments } from "../arguments.ts";
import { type Directive, directivesIn } from "../directive.ts";
import { quoted } from "../errors.ts";
import type { Domain, Route, Target } from "../model.ts";
import { inMatchingOrder } from "../queries.ts";
import { exactPath } from "./patterns.ts";
import { targetOf } from "./upstreams.ts";

type Filemap = Route & { target: { kind: "filemap" } };

function filemapsOf(args: Arguments, { routes }: Domain): Filemap[] {
  const filemaps = inMatchingOrder(routes).filter((route): route is Filemap => route.target.kind === "filemap");
  if (filemaps.length === 0) args.fail(`the domain has no filemap; add "filemap / DIRECTORY"`);
  return filemaps;
}

function requireNoFallback(args: Arguments, { target, fallsThrough, at }: Filemap): void {
  if (target.fallback || fallsThrough) args.fail(`the filemap at ${at} already has a fallback`);
}

/** The page belongs to the filemap that serves it, and so is never had without that filemap's guards. */
function addPage(args: Arguments, domain: Domain, path: string): void {
  const filemaps = filemapsOf(args, domain);
  const filemap =
    filemaps.find((each) => path.startsWith(each.path)) ??
    args.fail(`no filemap serves ${quoted(path)}; write its whole path, such as ${filemaps[0]?.path}index.html`);
  requireNoFallback(args, filemap);
  filemap.target.fallback = { at: args.at, name: path.slice(filemap.path.length) };
}

/** Behind each filemap goes a route with the same prefix and the same guards. */
function addRoutes(args: Arguments, domain: Domain, target: Target): void {
  const filemaps = filemapsOf(args, domain).filter((each) => !each.target.fallback);
  if (filemaps.length === 0) args.fail("every filemap already has a fallback");
  for (const filemap of filemaps) {
    requireNoFallback(args, filemap);
    domain.routes.push({ ...filemap, at: args.at, methods: undefined, target });
    filemap.fallsThrough = true;
  }
}

export const fallbackDirectives: Directive[] = directivesIn("domain", {
  fallback: {
    usage: "/FILE|URL...|app:NAME",
    summary: "Answers what a filemap does not find, with one of its pages or from an upstream.",
    isDomainWide: true,
    apply(args, domain, reader) {
      const words = args.each(() => args.word());
      const [first = "", second] = words;
      if (first.includes(":") && !first.startsWith("/")) {
        const target = targetOf(args, words);
        // Twice, so that it comes after the pages, wherever their lines stand.
        return reader.afterwards(() => reader.afterwards(() => addRoutes(args, domain, target)));
      }
      if (second !== undefined) args.misuse(`unexpected ${quoted(second)}`);
      const path = exactPath(args, first);
      if (path.endsWith("/")) args.fail(`${quoted(first)} names no file; write ${path}index.html`);
      if (/\/\.(?!well-known\/)/.test(path)) args.fail(`${quoted(first)} is hidden, so no filemap serves it`);
      reader.afterwards(() => addPage(args, domain, path));
    },
  },
});
