// permessage-deflate, RFC 7692. ws does the work, and stops inflating a message at its limit of size.
import type { PerMessageDeflateOptions } from "ws";

/** Smaller messages are sent as they are. */
export const DEFLATE_THRESHOLD = 1024;

/** Each message is compressed alone, so the length of one says nothing about a secret in another. */
export const DEFLATE_OPTIONS: PerMessageDeflateOptions = {
  serverNoContextTakeover: true,
  threshold: DEFLATE_THRESHOLD,
  zlibDeflateOptions: { level: 3, memLevel: 5 },
};

/** zlib cannot keep to a window of 8 bits. */
const PARAMETER =
  /^(?:(?:server|client)_no_context_takeover|client_max_window_bits|(?:server|client)_max_window_bits=(?:9|1[0-5]))$/;

/** The first offer that can be accepted. One that cannot must be passed over, where ws would refuse the handshake. */
export function usableOffer(header: string = ""): string | undefined {
  return header
    .split(",")
    .map((offer) => offer.split(";").map((part) => part.trim().replace(/="(\d+)"$/, "=$1")))
    .find(([name, ...parameters]) => {
      const isEachOnce = new Set(parameters.map((each) => each.split("=")[0])).size === parameters.length;
      return name === "permessage-deflate" && isEachOnce && parameters.every((each) => PARAMETER.test(each));
    })
    ?.join("; ");
}
