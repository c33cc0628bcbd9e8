import { hash, X509Certificate } from "node:crypto";
import { isIP } from "node:net";
import { createSecureContext, type SecureContext, type SecureContextOptions } from "node:tls";
import { isDeepStrictEqual } from "node:util";
import { failure } from "../../../../base/errors.ts";
import type { Credentials } from "../../../../ipc/messages.ts";
import { native } from "../../../../native/index.ts";
import type { Domain, TlsSettings } from "../../../../settings/model.ts";
import { domainId, usableCiphers } from "../../../../settings/queries.ts";

const DIGEST_BITS = [256, 384, 512];
/** The list also limits what clients may sign with, so it has schemes for keys that keymgr does not take. */
const SIGNATURES = [
  ...DIGEST_BITS.flatMap((bits) => [`ECDSA+SHA${bits}`, `RSA-PSS+SHA${bits}`, `RSA+SHA${bits}`]),
  ...DIGEST_BITS.flatMap((bits) => [`rsa_pss_pss_sha${bits}`, `ecdsa_brainpoolP${bits}r1tls13_sha${bits}`]),
  ...["ed25519", "ed448"],
].join(":");

/** The certificate that a handshake presents, with its context. */
export interface Identity {
  context: SecureContext;
  certificate: X509Certificate;
  /** Keymgr's name for the private key. */
  key: string;
  /** The last name that the certificate was found to cover. Most clients ask for the same one. */
  covered?: string;
}

export function covers(identity: Identity, name: string): boolean {
  if (name === identity.covered) return true;
  const { certificate } = identity;
  if (!/^[\w.:-]+$/.test(name)) return false;
  if ((isIP(name) ? certificate.checkIP(name) : certificate.checkHost(name)) === undefined) return false;
  identity.covered = name;
  return true;
}

export function createContext(settings: TlsSettings, options: SecureContextOptions = {}): SecureContext {
  let context: SecureContext;
  try {
    context = createSecureContext({
      minVersion: settings.version === "1.3" ? "TLSv1.3" : "TLSv1.2",
      maxVersion: settings.version === "1.2" ? "TLSv1.2" : "TLSv1.3",
      ciphers: usableCiphers(settings.ciphers),
      sigalgs: SIGNATURES,
      sessionTimeout: Math.ceil((2 * settings.ticketRotation) / 1000),
      ...options,
      // Without a list, Node would trust its public roots.
      ca: options.ca ?? [],
    });
  } catch (error) {
    throw failure("tls_cipher or the certificate cannot be used", error);
  }
  native.prepareContext(context);
  return context;
}

/** Each domain's credentials. A context is made on first use, so that a thousand domains start quickly. */
export class DomainContexts {
  readonly #entries = new Map<string, { credentials: Credentials; identity?: Identity; digest?: string }>();

  /** Returns true if clients that were verified before might not be now. */
  install(domain: string, credentials: Credentials): boolean {
    const previous = this.#entries.get(domain)?.credentials;
    this.#entries.set(domain, { credentials });
    if (!previous) return false;
    return !isDeepStrictEqual([previous.clientCa, previous.crl], [credentials.clientCa, credentials.crl]);
  }

  identityOf(domain: Domain, settings: TlsSettings): Identity | undefined {
    const entry = this.#entries.get(domainId(domain));
    if (entry) entry.identity ??= createIdentity(domain, entry.credentials, settings);
    return entry?.identity;
  }

  /** RFC 9113 §9.1.1: whether a connection whose handshake was for `first` may carry a request for `host` too. */
  allowsReuse(first: Domain, domain: Domain, host: string, settings: TlsSettings): boolean {
    if (first !== domain && this.#digestOf(first) !== this.#digestOf(domain)) return false;
    const identity = this.identityOf(domain, settings);
    return identity !== undefined && covers(identity, host);
  }

  /** Of all that a handshake depends on. The paths count, so that a revocation closes either domain's connections. */
  #digestOf(domain: Domain): string | undefined {
    const entry = this.#entries.get(domainId(domain));
    if (!entry) return undefined;
    const { clientVerify, clientVerifyDepth } = domain;
    const verification = clientVerify && [clientVerify.ca.path, clientVerify.crl?.path, clientVerifyDepth];
    entry.digest ??= hash("sha256", JSON.stringify([entry.credentials, verification]));
    return entry.digest;
  }
}

function createIdentity(domain: Domain, { chain, key, clientCa, crl }: Credentials, settings: TlsSettings): Identity {
  // A session resumes only under the same id: not in another domain, and not once the trust has changed.
  const trust = JSON.stringify([domainId(domain), clientCa, crl, domain.clientVerifyDepth]);
  const sessionIdContext = hash("sha256", trust, "base64").slice(0, 32);
  const context = createContext(settings, { cert: chain, ca: clientCa, crl, sessionIdContext });
  if (domain.clientVerify) native.requireClientCertificate(context, domain.clientVerifyDepth);
  return { context, key, certificate: new X509Certificate(chain) };
}
