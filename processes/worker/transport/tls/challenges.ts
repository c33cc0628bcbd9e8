// Answers ACME challenges. Keymgr makes the proofs, and every worker holds them all.
import { X509Certificate } from "node:crypto";
import type { Certificate, Dispatcher } from "../../../../ipc/messages.ts";
import type { TlsSettings } from "../../../../settings/model.ts";
import type { Exchange } from "../../core/exchange.ts";
import { createContext, type Identity } from "./contexts.ts";

/** RFC 8737. */
export const CHALLENGE_PROTOCOL = "acme-tls/1";
const CHALLENGE_PATH = "/.well-known/acme-challenge/";

// Both are keyed by the domain name.
const certificates = new Map<string, Certificate & { identity?: Identity }>();
const responses = new Map<string, { token: string; keyAuthorization: string }>();

/** Handles the parent's messages about ACME challenges. */
export const challengeDispatcher: Dispatcher = {
  challenge({ name, proof }): void {
    certificates.delete(name);
    responses.delete(name);
    if (proof && "token" in proof) responses.set(name, proof);
    else if (proof) certificates.set(name, proof);
  },
};

/** Undefined unless a tls-alpn-01 challenge is pending for the name. */
export function challengeIdentity(name: string, settings: TlsSettings): Identity | undefined {
  const pending = certificates.get(name);
  if (!pending) return undefined;
  pending.identity ??= {
    // Its own session id, because it asks for no client certificate: its sessions must resume in no domain.
    context: createContext(settings, { cert: pending.chain, sessionIdContext: CHALLENGE_PROTOCOL }),
    certificate: new X509Certificate(pending.chain),
    key: pending.key,
  };
  return pending.identity;
}

/** Returns true if the request was for a pending http-01 challenge, and has been answered. */
export function answerChallenge(exchange: Exchange): boolean {
  if (responses.size === 0 || !exchange.path.startsWith(CHALLENGE_PATH)) return false;
  // By the token alone, because a balancer may have rewritten the host.
  const asked = exchange.path.slice(CHALLENGE_PATH.length);
  const response = responses.values().find(({ token }) => token === asked);
  if (!response || (exchange.method !== "GET" && exchange.method !== "HEAD")) return false;
  const headers = ["content-type", "application/octet-stream", "cache-control", "no-store"];
  exchange.respond(200, headers, response.keyAuthorization);
  return true;
}
