import { type Directive, directivesIn, setting } from "../directive.ts";

export const tlsDirectives: Directive[] = [
  ...directivesIn("global", {
    tls_version: setting(
      ["tls", "version"],
      "1.2|1.3|both",
      (args) => args.choice(["1.2", "1.3", "both"]),
      "The versions of TLS that are spoken.",
    ),
    tls_cipher: setting(
      ["tls", "ciphers"],
      "LIST",
      (args) => args.word(),
      "An OpenSSL cipher list. Of TLS 1.2's key exchanges, only ECDHE is ever used.",
    ),
    tls_handshake_timeout: setting(
      ["tls", "handshakeTimeout"],
      "TIME",
      (args) => args.duration(),
      "How long a handshake may take.",
    ),
    tls_ticket_rotation: setting(
      ["tls", "ticketRotation"],
      "TIME",
      (args) => args.duration(),
      "How often the session ticket key changes. A ticket outlives one change.",
    ),
  }),
  ...directivesIn("domain", {
    certfile: {
      usage: "FILE",
      summary: "The certificate and its chain, as PEM. Without one, keymgr makes a self-signed certificate.",
      apply(args, domain) {
        domain.certFile = args.path();
      },
    },
    certkey: {
      usage: "FILE",
      summary: "The certificate's RSA or EC key, as PEM.",
      apply(args, domain) {
        domain.keyFile = args.path();
      },
    },
    client_verify: {
      usage: "CA [CRL]",
      summary: "Requires a client certificate from this CA that is not on this revocation list.",
      apply(args, domain) {
        if (domain.clientVerify) args.fail(`the domain already has one, at ${domain.clientVerify.ca.at}`);
        domain.clientVerify = { ca: args.path(), crl: args.more ? args.path() : undefined };
      },
    },
    client_verify_depth: {
      usage: "N",
      summary: "How many intermediate CAs a client's chain may have.",
      apply(args, domain) {
        domain.clientVerifyDepth = args.integer(0);
      },
    },
  }),
];
