import type { Arguments } from "./arguments.ts";
import type { App, Authentication, Domain, ParameterRule, Privsep, Route, Server, Settings } from "./model.ts";

/** The kinds of block, and what the directives inside each one fill in. */
export interface Scopes {
  global: Settings;
  app: App;
  server: Server;
  privsep: Privsep;
  domain: Domain;
  route: Route;
  params: { route: Route } & Pick<ParameterRule, "method" | "source">;
  authentication: Authentication;
}

export type ScopeKind = keyof Scopes;
/** With `only`, the block takes no other directive. */
export type Scope = { [K in ScopeKind]: { kind: K; target: Scopes[K]; only?: readonly string[] } }[ScopeKind];

/** What a directive can reach besides its own block. */
export interface Reader {
  readonly settings: Settings;
  /** Makes the lines up to the matching brace apply to `scope`. */
  open(scope: Scope): void;
  include(pattern: string, at: string): void;
  notice(at: string, text: string): void;
  /** Puts a step off until every file has been read, so that a name may be used ahead of its declaration. */
  afterwards(step: () => void): void;
}

export interface Directive<Target = never> {
  name: string;
  scope: ScopeKind;
  /** The arguments, as shown in errors and in the reference. Ends in "{" for a block, or in "[{]" for an optional one. */
  usage: string;
  summary: string;
  /** For the reference: a value as it is held in the default settings, or words that say what happens without one. */
  byDefault?: string | ((defaults: Settings) => unknown);
  /** A second one in the same block is an error, where otherwise it would replace the first. */
  once?: boolean;
  /** It is an error in a block inside its domain, where it would seem to apply to that block alone. */
  isDomainWide?: boolean;
  apply(args: Arguments, target: Target, reader: Reader): void;
}

export type Row<Target> = Omit<Directive<Target>, "name" | "scope">;

/** Rows of the directive table that are valid in one kind of block. */
export function directivesIn<K extends ScopeKind>(scope: K, rows: Record<string, Row<Scopes[K]>>): Directive[] {
  return Object.entries(rows).map(([name, row]) => ({ name, scope, ...row }));
}

/** A row that stores one value in a group of global settings. */
export function setting<G extends keyof Settings, K extends keyof Settings[G]>(
  [group, key]: [G, K],
  usage: string,
  read: (args: Arguments) => Settings[G][K],
  summary: string,
  details: Pick<Directive, "byDefault" | "once"> = {},
): Row<Settings> {
  return {
    usage,
    summary,
    byDefault: (defaults) => Reflect.get(defaults[group] as object, key),
    ...details,
    apply(args: Arguments, settings: Settings): void {
      Object.assign(settings[group] as object, { [key]: read(args) });
    },
  };
}
