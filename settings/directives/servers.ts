import { type Directive, directivesIn } from "../directive.ts";
import { quoted } from "../errors.ts";
import { type Domain, type Server, STANDARD_OUTPUT } from "../model.ts";

export const serverDirectives: Directive[] = [
  ...directivesIn("global", {
    server: {
      usage: "NAME {",
      summary: "A set of addresses that domains attach to.",
      apply(args, settings, reader) {
        const server: Server = { at: args.at, name: args.word(), tls: true, bindings: [] };
        const twin = settings.servers.find(({ name }) => name === server.name);
        if (twin) args.fail(`${quoted(server.name)} is already declared at ${twin.at}`);
        settings.servers.push(server);
        reader.open({ kind: "server", target: server });
      },
    },
    domain: {
      usage: "PATTERN {",
      summary: "The certificate and routes for the hosts that match a shell glob. The first match wins.",
      apply(args, settings, reader) {
        const domain: Domain = {
          at: args.at,
          pattern: args.word().toLowerCase(),
          server: "",
          acme: false,
          clientVerifyDepth: 1,
          rules: [],
          routes: [],
        };
        settings.domains.push(domain);
        reader.open({ kind: "domain", target: domain });
      },
    },
  }),
  ...directivesIn("server", {
    bind: {
      usage: "HOST PORT",
      summary: "Listens on an address, or on every address of a name. Port 0 picks a free one. Repeatable.",
      apply(args, server) {
        const host = args.word().replace(/^\[(.*)\]$/, "$1");
        server.bindings.push({ at: args.at, host, port: args.integer(0, 65535) });
      },
    },
    unix: {
      usage: "PATH",
      summary: "Listens on a Unix socket; @NAME is an abstract one. Repeatable.",
      apply: (args, server) => server.bindings.push(args.path()),
    },
    tls: {
      usage: "yes|no",
      summary: "Whether the server speaks TLS. It does unless told otherwise.",
      apply(args, server) {
        server.tls = args.flag();
      },
    },
  }),
  ...directivesIn("domain", {
    attach: {
      usage: "SERVER",
      summary: "The server whose connections reach this domain.",
      apply(args, domain) {
        if (domain.server !== "") args.fail(`the domain is already attached to ${quoted(domain.server)}`);
        domain.server = args.word();
      },
    },
    accesslog: {
      usage: "FILE|-",
      summary: "Appends a line for every answered request to a file, or to standard output.",
      apply(args, domain) {
        if (domain.accessLog) args.fail(`the domain already has one, at ${domain.accessLog.at}`);
        domain.accessLog = args.path();
        if (["stdout", "/dev/stdout"].includes(domain.accessLog.path)) domain.accessLog.path = STANDARD_OUTPUT;
      },
    },
  }),
];
