// Decides whether an upstream or a mounted application may get a path as the client sent it.
import type { Route, Rule } from "../../../settings/model.ts";
import { compileRegex } from "../../../settings/regex.ts";
import { normalisePath } from "../../../settings/request-path.ts";
import { encodeByte, encodePath, sentPrefixLength } from "../core/target.ts";
import { readingsOf } from "./path-readings.ts";

export interface RouteEntry {
  route: Route;
  /** Unset: any. */
  methods?: readonly string[];
}

/** The first rule or route that takes a request. */
export type Lookup = (path: string, method: string) => Rule | Route | undefined;

export function createLookup(rules: readonly Rule[], entries: readonly RouteEntry[], ignoresCase: boolean): Lookup {
  const fold = (text: string): string => (ignoresCase ? text.toUpperCase().toLowerCase() : text);
  const testOf = (match: Route["match"], pattern: string): ((path: string) => boolean) => {
    if (match === "regex") return compileRegex(pattern, ignoresCase).test;
    const folded = fold(pattern);
    return match === "exact" ? (path) => path === folded : (path) => path.startsWith(folded);
  };
  const candidates = [
    ...rules.map((rule) => ({ found: rule, methods: undefined, test: testOf("regex", rule.pattern) })),
    ...entries
      .filter(({ route }) => !route.fallsThrough)
      .map(({ route, methods }) => ({ found: route, methods, test: testOf(route.match, route.path) })),
  ];
  return (path, method) => {
    const folded = fold(path);
    return candidates.find(({ methods, test }) => methods?.includes(method) !== false && test(folded))?.found;
  };
}

export function toggleFinalSlash(path: string): string {
  return path.endsWith("/") ? path.slice(0, -1) : `${path}/`;
}

/** Knows one domain's rules, and its routes in matching order. */
export class SentPathCheck {
  readonly #rules: readonly Rule[];
  readonly #entries: readonly RouteEntry[];
  /** Compiled when the first unusual path arrives. */
  #lookups?: Lookup[];

  constructor(rules: readonly Rule[], entries: readonly RouteEntry[]) {
    this.#rules = rules;
    this.#entries = entries;
  }

  /** Whether every reading of `sent` comes to `route`, a prefix, as its normal form `path` has. */
  allows(sent: string, path: string, method: string, route: Route): boolean {
    // Nearly always, the two forms are the same.
    if (sent === encodePath(path)) return true;
    const escaped = sent.replace(/[\x80-\xff]/g, encodeByte);
    const cut = sentPrefixLength(escaped, route.path);
    if (normalisePath(escaped.slice(0, cut)) !== route.path) return false;
    const readings = readingsOf(escaped.slice(0, cut - 1), escaped.slice(cut - 1));
    if (!readings) return false;

    this.#lookups ??= [false, true].map((ignoresCase) => createLookup(this.#rules, this.#entries, ignoresCase));
    const upperCase = method.toUpperCase();
    return this.#lookups.every((lookUp) => {
      // Many routers ignore a final slash. A redirect that adds or removes one for any name guards nothing.
      const general = ["x", "x/"].map((name) => lookUp(route.path + name, upperCase));
      const tolerated = [
        route,
        ...general.filter((found) => found && "pattern" in found && found.target !== undefined),
      ];
      return readings.values().every((reading) => {
        if (lookUp(reading, upperCase) !== route) return false;
        return reading === route.path || tolerated.includes(lookUp(toggleFinalSlash(reading), upperCase));
      });
    });
  }
}
