// The spellings of earlier versions of Kore. Each fills in the settings just as its current form does.
import type { Arguments } from "../arguments.ts";
import { type Directive, directivesIn, type Reader, type Row, type ScopeKind, type Scopes } from "../directive.ts";
import { quoted, suggestion } from "../errors.ts";
import type { Domain, Role, Route, Server, Settings } from "../model.ts";
import { decodedPath, decodedRegex } from "./patterns.ts";
import { addHandlerRoute, METHODS, matchOf } from "./routing.ts";
import { addParameter, readParameterSource } from "./validation.ts";

const TOP_LEVEL_SERVER = "(top level)";

/** All top-level addresses form one TLS server, for the domains that name no other. */
function topLevelServer(args: Arguments, reader: Reader): Server {
  const { servers, domains } = reader.settings;
  const existing = servers.find(({ name }) => name === TOP_LEVEL_SERVER);
  if (existing) return existing;
  const server: Server = { at: args.at, name: TOP_LEVEL_SERVER, tls: true, bindings: [] };
  servers.push(server);
  reader.afterwards(() => {
    for (const domain of domains) domain.server ||= server.name;
    if (servers.length > 1 && !domains.some((domain) => domain.server === server.name)) {
      args.fail("belongs inside a server block; outside one, it would serve no domain");
    }
    if (!domains.some((domain) => domain.certFile || domain.acme)) {
      args.notice(`outside a server block this speaks TLS; for plain HTTP, put it in one with "tls no"`);
    }
  });
  return server;
}

function oneLineRoute(usage: string, summary: string, match?: "exact" | "regex"): Row<Domain> {
  return {
    usage: `${usage} EXPORT [AUTHENTICATION]`,
    summary,
    apply(args: Arguments, domain: Domain): void {
      const written = args.pattern();
      const route = addHandlerRoute(args, domain, match ?? matchOf(written), written);
      route.target = { kind: "handler", handler: args.exportName() };
      if (args.more) route.authenticate = args.word();
    },
  };
}

/** The first route above that was declared with the next word. */
function readRoute(args: Arguments, domain: Domain): Route {
  const written = args.pattern();
  const routes = domain.routes.filter(({ target }) => target.kind === "handler");
  const paths = routes.map(({ path }) => path);
  return (
    routes.find(({ match, path }) => path === (match === "regex" ? decodedRegex(written) : decodedPath(written))) ??
    args.fail(`no route above has the path ${quoted(written)}${suggestion(written, paths)}`)
  );
}

const reshaped: Directive[] = [
  ...directivesIn("global", {
    onload: {
      usage: "EXPORT",
      summary: "The second argument of the `load` above it, or of the first `load`.",
      apply(args, { modules }, reader) {
        const onload = args.exportName();
        const index = Math.max(0, modules.length - 1);
        reader.afterwards(() => {
          const module = modules[index] ?? args.fail(`there is no module; add "load FILE"`);
          if (module.onload) args.fail(`the module already has one, at ${module.onload.at}`);
          module.onload = onload;
        });
      },
    },
    skipchroot: {
      usage: "[yes|no]",
      summary: "`skip chroot` for every process.",
      apply(args, { privsep }) {
        const skips = args.more ? args.flag() : true;
        for (const role of Object.values(privsep)) role.skipChroot = skips;
      },
    },
  }),
  ...directivesIn("domain", {
    static: oneLineRoute("PATH", "A `route` block for one path.", "exact"),
    dynamic: oneLineRoute("REGEX", "A `route` block for a regular expression, even one that starts with /.", "regex"),
    route: oneLineRoute("PATH|REGEX", "A `route` block with `handler` and `authenticate`."),
    restrict: {
      usage: "PATH|REGEX METHOD...",
      summary: "`methods` in the route above that has this path.",
      apply(args, domain) {
        readRoute(args, domain).methods = args.each(() => args.choice(METHODS));
      },
    },
    params: {
      usage: "[qs:]METHOD PATH|REGEX {",
      summary: "Holds `validate` lines for the route above that has this path.",
      apply(args, domain, reader) {
        reader.open({ kind: "params", target: { ...readParameterSource(args), route: readRoute(args, domain) } });
      },
    },
  }),
  ...directivesIn("params", {
    validate: {
      usage: "PARAMETER VALIDATOR",
      summary: "`validate` in the block's route, for the block's method.",
      apply: (args, { route, ...source }, reader) => addParameter(args, route, source, reader),
    },
  }),
];

export function olderSpellingsOf(current: readonly Directive[]): Directive[] {
  const rowOf = <K extends ScopeKind>(scope: K, name: string): Directive<Scopes[K]> =>
    current.find((directive) => directive.scope === scope && directive.name === name) as Directive<Scopes[K]>;

  const renamed = (scope: ScopeKind, name: string, ...older: string[]): Directive[] =>
    older.map((each) => ({ ...rowOf(scope, name), name: each, summary: `\`${name}\`.`, byDefault: undefined }));

  const ofTopLevelServer = (name: string): Row<Settings> => ({
    usage: rowOf("server", name).usage,
    summary: `\`${name}\` in one TLS server, which takes every domain that has no \`attach\`.`,
    apply: (args, _settings, reader) => rowOf("server", name).apply(args, topLevelServer(args, reader), reader),
  });

  const ofRole = (role: Role, name: string): Row<Settings> => ({
    usage: rowOf("privsep", name).usage,
    summary: `\`${name}\` in \`privsep ${role}\`.`,
    apply: (args, { privsep }, reader) => rowOf("privsep", name).apply(args, privsep[role], reader),
  });

  return [
    ...renamed("global", "server", "listen"),
    ...renamed("global", "include", "file"),
    ...renamed("global", "load", "python_import"),
    ...renamed("global", "tls_cipher", "ssl_cipher"),
    ...renamed("global", "http_body_max", "http_postbody_max"),
    ...renamed("global", "worker_accept_threshold", "worker_accept_treshold"),
    ...directivesIn("global", {
      bind: ofTopLevelServer("bind"),
      bind_unix: ofTopLevelServer("unix"),
      chroot: ofRole("worker", "root"),
      root: ofRole("worker", "root"),
      runas: ofRole("worker", "runas"),
      keymgr_root: ofRole("keymgr", "root"),
      keymgr_root_path: ofRole("keymgr", "root"),
      keymgr_runas: ofRole("keymgr", "runas"),
      keymgr_runas_user: ofRole("keymgr", "runas"),
      acme_root: ofRole("acme", "root"),
      acme_runas: ofRole("acme", "runas"),
      domain: {
        usage: "PATTERN",
        summary: "A `domain` block that lasts until the next one, or to the end of the file.",
        apply: rowOf("global", "domain").apply,
      },
    }),
    ...renamed("server", "unix", "bind_unix"),
    ...renamed("domain", "return", "deny"),
    ...renamed("domain", "client_verify", "require_client_cert", "client_certificates"),
    ...reshaped,
  ];
}
