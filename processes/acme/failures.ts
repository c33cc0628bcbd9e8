// The ways in which an order fails, and what an operator can do about each.
import { codeOf, messageOf } from "../../base/errors.ts";
import type { AcmeConfig } from "../../ipc/acme-messages.ts";
import { challengeOf, challengeRecordOf, updatedRecordOf } from "../../settings/acme-names.ts";
import type { ProblemDocument } from "./resources.ts";

const MAX_REASON = 2000;

/** The CA is taking longer than one attempt waits. */
export class OrderTimeout extends Error {
  readonly retryAfter?: number;

  constructor(message: string, retryAfter?: number) {
    super(message);
    this.retryAfter = retryAfter;
  }
}

/** No answer came. */
export class Unreachable extends Error {}

/** The order can lead to no certificate, so the next attempt must make another. */
export class OrderFailed extends Error {}

/** A problem document from the CA: its answer to a request, or the error in an order or a challenge. */
export class Problem extends Error {
  /** Without the prefix that ACME's types share. */
  readonly type?: string;
  readonly status?: number;
  /** In milliseconds. */
  readonly retryAfter?: number;

  constructor({ type, detail, subproblems = [] }: ProblemDocument, status?: number, retryAfter?: number) {
    const shortType = type?.replace("urn:ietf:params:acme:error:", "");
    const details = [detail, ...subproblems.map((each) => each.detail)].filter(Boolean).join("; ");
    super(`the CA says: ${details || "nothing more"} (${shortType ?? `status ${status ?? "invalid"}`})`);
    this.type = shortType;
    this.status = status;
    this.retryAfter = retryAfter;
  }
}

/** Whether the same request may succeed later. */
export function isTransient(error: unknown): boolean {
  if (!(error instanceof Problem)) return error instanceof Unreachable;
  return error.status === 429 || (error.status ?? 0) >= 500 || error.type === "badNonce";
}

/** The CA's Retry-After, in milliseconds. */
export function retryAfterIn(error: unknown): number | undefined {
  return error instanceof Problem || error instanceof OrderTimeout ? error.retryAfter : undefined;
}

export function isProblem(error: unknown, type: string): boolean {
  return error instanceof Problem && error.type === type;
}

/** Whether the CA has refused for good, and not just for now. */
export function isRefusal(error: unknown): boolean {
  return error instanceof Problem && !isTransient(error);
}

/** Whether the next attempt must make another order. */
export function endsOrder(error: unknown): boolean {
  return error instanceof OrderFailed || isRefusal(error);
}

/** The reason, and what to do about it if the reason does not say. */
export function explain(error: unknown, name: string, config: AcmeConfig): string {
  return [messageOf(error).slice(0, MAX_REASON), adviceOn(error, name, config)].filter(Boolean).join("; ");
}

function adviceOn(error: unknown, name: string, { settings, dnsAliases }: AcmeConfig): string | undefined {
  const challenge = challengeOf(name, settings);
  if (error instanceof Unreachable) {
    return /CERT|SIGNATURE/.test(codeOf(error.cause) ?? "")
      ? "if the CA is a private one, name its root in acme_ca"
      : "check acme_provider, and that this machine may connect out";
  }
  if (!(error instanceof Problem)) return undefined;
  switch (error.type) {
    case "dns":
      return challenge === "dns-01" ? adviceOnDns(name, dnsAliases) : `check that ${name} has an A or AAAA record`;
    case "caa":
      return `change the CAA records of ${name} to allow this CA`;
    case "rateLimited":
      return "wait, and keep keymgr's store across restarts so that nothing is ordered twice";
    case "externalAccountRequired":
      return "add acme_external_account, with the key id and the secret that the CA gave you";
    case "invalidContact":
    case "unsupportedContact":
    case "invalidEmail":
      return "correct acme_email";
    case "rejectedIdentifier":
      return "this CA does not issue for the name, so use another acme_provider, or certfile";
    case "badCSR":
    case "badPublicKey":
      return "try another acme_key_type";
    case "userActionRequired":
      return "do what the CA asks";
  }
  if (isTransient(error)) return "the fault is the CA's, so waiting should do";
  if (error.status !== undefined) {
    return error.type === "unauthorized"
      ? "check acme_external_account; if the account was deactivated, remove account-key.pem and restart"
      : "check the acme_ settings against the CA's documentation";
  }
  if (challenge === "dns-01") return adviceOnDns(name, dnsAliases);
  return challenge === "http-01"
    ? `check that port 80 of every address of ${name} leads to a server here that has "tls no"`
    : `check that port 443 of every address of ${name} leads here; behind a balancer that ends TLS, use "acme_challenge http-01"`;
}

function adviceOnDns(name: string, aliases: Record<string, string>): string {
  const [record, updated] = [challengeRecordOf(name), updatedRecordOf(name, aliases)];
  return record === updated
    ? `check that the public name servers of ${record} get their zone from acme_dns_server`
    : `check that ${record} is a CNAME to ${updated}`;
}
