// Answers ACME challenges. The order may be another server's, so keymgr is asked each time, and looks in its store.
import { X509Certificate } from "node:crypto";
import { CHALLENGE_TOKEN, HOST_NAME } from "../../../../ipc/acme-messages.ts";
import type { TlsSettings } from "../../../../settings/model.ts";
import type { Exchange } from "../../core/exchange.ts";
import { createContext, type Identity } from "./contexts.ts";
import type { KeymgrLink } from "./keymgr-link.ts";

/** RFC 8737. */
export const CHALLENGE_PROTOCOL = "acme-tls/1";
const CHALLENGE_PATH = "/.well-known/acme-challenge/";

/** Undefined unless a tls-alpn-01 challenge is pending for the name. */
export async function challengeIdentity(
  name: string,
  settings: TlsSettings,
  keymgr: KeymgrLink,
): Promise<Identity | undefined> {
  const proof = HOST_NAME.test(name) ? await keymgr.findProof("challengeCertificate", { name }) : undefined;
  if (!proof) return undefined;
  return {
    // Its own session id, because it asks for no client certificate: its sessions must resume in no domain.
    context: createContext(settings, { cert: proof.chain, sessionIdContext: CHALLENGE_PROTOCOL }),
    certificate: new X509Certificate(proof.chain),
    key: proof.key,
  };
}

/** The token, if the request may be for an http-01 challenge. */
export function challengeTokenOf({ path, method }: Exchange): string | undefined {
  if (!path.startsWith(CHALLENGE_PATH) || (method !== "GET" && method !== "HEAD")) return undefined;
  const token = path.slice(CHALLENGE_PATH.length);
  return CHALLENGE_TOKEN.test(token) ? token : undefined;
}

/** Resolves with true if the challenge is pending, and has been answered. */
export async function answerChallenge(exchange: Exchange, token: string, keymgr: KeymgrLink): Promise<boolean> {
  const keyAuthorization = await keymgr.findProof("challengeResponse", { token });
  if (keyAuthorization === undefined) return false;
  exchange.respond(200, ["content-type", "application/octet-stream", "cache-control", "no-store"], keyAuthorization);
  return true;
}
