// Finds the domains and routes that no request can reach. It reports only what is certain.
import { noticeAt, quoted } from "./errors.ts";
import type { Domain, Located, Route, Settings } from "./model.ts";
import { inMatchingOrder, takesMethod } from "./queries.ts";
import { compileRegex, type Regex } from "./regex.ts";

/** A regex that matches all that starts with some text: "^/api/", "^/api/(.*)$", ".*". */
const AS_PREFIX = /^(?:\^([\w/-]*)|\/?)(?:(?:\.\*|\(\.\*\))\$?)?$/;
/** The text that all of a regex's matches start with. */
const LITERAL_START = /^\^([\w/-]*)(?![*?{])[^|]*$/;
/** A glob that matches all names that end with some text. */
const AS_SUFFIX = /^\*[^*?[\]]*$/;

type Paths = Pick<Route, "match" | "path">;

export function findHidden({ domains }: Settings): string[] {
  const suffixes: Domain[] = [];
  return domains.flatMap((domain) => {
    const hider = suffixes.find((earlier) => coversDomain(earlier, domain));
    if (AS_SUFFIX.test(domain.pattern)) suffixes.push(domain);
    return hider ? hiddenNotice(`domain ${quoted(domain.pattern)}`, domain, hider) : hiddenRoutes(domain);
  });
}

function hiddenNotice(what: string, { at }: Located, hider: Located): string {
  return noticeAt(at, `${what} is never reached, because ${hider.at} takes its requests first`);
}

function coversDomain({ server, pattern }: Domain, later: Domain): boolean {
  return server === later.server && later.pattern.endsWith(pattern.slice(1));
}

function hiddenRoutes({ rules, routes }: Domain): string[] {
  const regexes = new Map<string, Regex>();
  const covers = (earlier: Paths, later: Paths): boolean => {
    if (earlier.match === later.match && earlier.path === later.path) return true;
    if (earlier.match === "regex" && later.match === "exact") {
      return regexes.getOrInsertComputed(earlier.path, compileRegex).test(later.path);
    }
    const prefix = prefixOf(earlier);
    return prefix !== undefined && startOf(later).startsWith(prefix);
  };
  return inMatchingOrder(routes).flatMap((route, index, ordered) => {
    const hiders = ordered.slice(0, index).filter((earlier) => !earlier.fallsThrough && covers(earlier, route));
    const isTaken = (method: string): boolean => hiders.some((hider) => takesMethod(hider, method));
    const hider =
      rules.find(({ pattern }) => covers({ match: "regex", path: pattern }, route)) ??
      hiders.find(({ methods }) => !methods) ??
      (route.methods?.every(isTaken) ? hiders.at(-1) : undefined);
    return hider ? hiddenNotice(quoted(route.path), route, hider) : [];
  });
}

/** Undefined unless the paths are all those that start with some text. */
function prefixOf({ match, path }: Paths): string | undefined {
  if (match !== "regex") return match === "prefix" ? path : undefined;
  const parts = AS_PREFIX.exec(path);
  return parts ? (parts[1] ?? "") : undefined;
}

function startOf({ match, path }: Paths): string {
  return match === "regex" ? LITERAL_START.exec(path)?.[1] || "/" : path;
}
