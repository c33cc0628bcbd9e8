import type { Arguments } from "../arguments.ts";
import { type Directive, directivesIn, setting } from "../directive.ts";
import { quoted } from "../errors.ts";
import type { TlsSettings } from "../model.ts";
import { usableCiphers } from "../queries.ts";

function readVersion(args: Arguments): TlsSettings["version"] {
  if (args.next !== "1.0") return args.choice(["1.2", "1.3", "both"]);
  args.notice(`${args.word()} has no effect. It is no longer safe, so TLS 1.2 and 1.3 are spoken`);
  return "both";
}

function readCiphers(args: Arguments): string {
  // OpenSSL takes any of these separators, and Node only the colon.
  const ciphers = args.rest().replace(/[\s,:]+/g, ":");
  try {
    process.getBuiltinModule("node:tls").createSecureContext({ ciphers: usableCiphers(ciphers) });
  } catch {
    args.fail(
      `${quoted(ciphers)} has no cipher that can be used, which takes ECDHE; without this line, the default is a safe list`,
    );
  }
  return ciphers;
}

export const tlsDirectives: Directive[] = [
  ...directivesIn("global", {
    tls_version: setting(["tls", "version"], "1.2|1.3|both", readVersion, "The versions of TLS that are spoken."),
    tls_cipher: setting(
      ["tls", "ciphers"],
      "LIST",
      readCiphers,
      "An OpenSSL cipher list. Of TLS 1.2's key exchanges, only ECDHE is ever used.",
      { once: true, byDefault: "AES-GCM and ChaCha20" },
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
    watch_certificates: setting(
      ["tls", "watchesCertificates"],
      "yes|no",
      (args) => args.flag(),
      "Does what SIGUSR1 does when the files of certfile, certkey or client_verify change.",
    ),
  }),
  ...directivesIn("domain", {
    certfile: {
      usage: "FILE",
      summary: "The certificate and its chain, as PEM. Without one, keymgr makes a self-signed certificate.",
      apply(args, domain) {
        domain.certFile = args.solePath();
      },
    },
    certkey: {
      usage: "FILE",
      summary: "The certificate's RSA or EC key, as PEM.",
      apply(args, domain) {
        domain.keyFile = args.solePath();
      },
    },
    client_verify: {
      usage: "CA [CRL]",
      summary: "Requires a client certificate from this CA that is not on this revocation list.",
      once: true,
      apply(args, domain) {
        domain.clientVerify = { ca: args.path(), crl: args.more ? args.path() : undefined };
      },
    },
    client_verify_depth: {
      usage: "N",
      summary: "How many intermediate CAs a client's chain may have.",
      byDefault: () => 1,
      apply(args, domain) {
        domain.clientVerifyDepth = args.integer(0);
      },
    },
  }),
];
