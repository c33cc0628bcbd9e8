import type { Exchange } from "../../core/exchange.ts";
import { mediaTypeOf } from "./media-types.ts";

const FOR_A_PAGE = /^(?:document|i?frame)$/;

/** The request headers that `wantsPage` goes by. */
export const NAVIGATION_HEADERS = "accept, sec-fetch-dest";

/** Whether a page would do as the answer. For a script or an image it would only hide that the file is missing. */
export function wantsPage(exchange: Exchange): boolean {
  // "empty" is fetch(), which is also how a service worker passes a navigation on.
  const destination = exchange.header("sec-fetch-dest") ?? "empty";
  if (destination !== "empty") return FOR_A_PAGE.test(destination);
  const accepted = exchange.header("accept") ?? "*/*";
  if (accepted.includes("text/html")) return true;
  const type = mediaTypeOf(exchange.path) ?? "text/html";
  return accepted.trimStart().startsWith("*/*") && type.startsWith("text/html");
}
