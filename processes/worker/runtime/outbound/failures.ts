// Maps the errors of Node, OpenSSL, undici, basic-ftp and nodemailer to the codes of OutboundError.
import { OutboundError, type OutboundErrorCode } from "../../../../api/outbound.ts";
import { causeOf, codeOf } from "../../../../base/errors.ts";

/** By the code of the error that started it. The first match wins. */
const KINDS: [RegExp, OutboundErrorCode][] = [
  [/^(ENOTFOUND|EAI_\w+)$/, "dns"],
  [/^(ETIMEDOUT|UND_ERR_CONNECT_TIMEOUT)$/, "timeout"],
  [/^UND_ERR_HEADERS_OVERFLOW$/, "too-large"],
  [/^(ERR_(SSL|TLS|OSSL)_|UNABLE_TO_|ETLS$|INVALID_(CA|PURPOSE)$|PATH_LENGTH_)|CERT/, "tls"],
  [/^(ECONN\w+|E(HOST|NET)\w+|EADDRNOTAVAIL|EPIPE|ENOENT|EACCES|EPERM|E[MN]FILE|ESOCKET)$/, "connection"],
  [/^UND_ERR_(SOCKET|RES_CONTENT_LENGTH_MISMATCH)$/, "connection"],
];
/** Undici's codes for an invalid request. */
const MISUSE = /^UND_ERR_(INVALID_ARG|NOT_SUPPORTED|REQ_CONTENT_LENGTH_MISMATCH)$/;

/** `step` names the transfer. A mistake of the caller's stays a TypeError. */
export function asOutboundError(step: string, error: unknown): Error {
  const cause = originOf(error);
  if (cause instanceof OutboundError) return cause;
  const code = String(codeOf(cause));
  // OpenSSL's message is a line of its error queue, of which only the reason helps.
  const reason = (code.startsWith("ERR_SSL_") && (cause as { reason?: string }).reason) || causeOf(cause);
  if (MISUSE.test(code)) return new TypeError(`${step}: ${reason}`, { cause });
  const [, kind = "protocol"] = KINDS.find(([pattern]) => pattern.test(code)) ?? [];
  const dnsReason = code === "EAI_AGAIN" ? "the name server gave no answer, for now" : "the host was not found";
  return new OutboundError(kind, `${step}: ${kind === "dns" ? dnsReason : reason}`, { cause });
}

export function rejection(step: string, reply: string, replyCode: number): OutboundError {
  return new OutboundError("rejected", `${step}: the server answered ${JSON.stringify(reply)}`, { replyCode });
}

/** Unwraps "fetch failed", and the AggregateError of a host with several addresses. */
function originOf(error: unknown): unknown {
  if (error instanceof AggregateError) return originOf(error.errors[0]);
  const isWrapper = error instanceof Error && !(error instanceof OutboundError) && error.cause instanceof Error;
  return isWrapper ? originOf(error.cause) : error;
}
