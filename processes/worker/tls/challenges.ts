import type { Dispatcher } from "../../../ipc/messages.ts";
import type { Exchange } from "../http/exchange.ts";

/** What the parent may say about ACME challenges. */
export const challengeDispatcher: Dispatcher = {};

/** Returns true if the request was for a pending http-01 challenge, and has been answered. */
export function answerChallenge(_exchange: Exchange): boolean {
  return false;
}
