import { constants } from "node:os";
import { getSystemErrorMessage } from "node:util";
import { ThrottledLog } from "../../../../base/log.ts";
import { quoted } from "../../../../settings/errors.ts";
import type { Exchange } from "../../core/exchange.ts";

const { EACCES, EISDIR, ELOOP, EMFILE, ENAMETOOLONG, ENFILE, ENODEV, ENOENT, ENOMEM, ENOTDIR, ENXIO, EPERM, EXDEV } =
  constants.errno;

const NOT_FOUND = [ENOENT, ENOTDIR, EISDIR, ENAMETOOLONG, ELOOP, EXDEV, ENXIO, ENODEV];
const FORBIDDEN = [EACCES, EPERM];
const EXHAUSTED = [EMFILE, ENFILE, ENOMEM];

const refusals = new ThrottledLog("files that could not be served");

export function isNotFound(failure: number): boolean {
  return NOT_FOUND.includes(-failure);
}

/** Answers for a file whose look-up gave minus errno. */
export function refuse(exchange: Exchange, failure: number): void {
  if (isNotFound(failure)) return exchange.respond(404);
  const isForbidden = FORBIDDEN.includes(-failure);
  const cause = isForbidden ? "workers may not read it, or it holds a private key" : getSystemErrorMessage(failure);
  refusals.write(`cannot serve the file for ${quoted(exchange.path)}: ${cause}`);
  if (EXHAUSTED.includes(-failure)) exchange.respond(503, ["retry-after", "1"]);
  else exchange.respond(isForbidden ? 403 : 500);
}
