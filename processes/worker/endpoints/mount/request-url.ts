/** A path and a query of characters that a URL leaves alone. */
const PLAIN_TARGET = /^\/[\w\-.~!$&()*+,;=:@/%?]*$/;
const MAY_HAVE_DOT_SEGMENT = /\/(?:\.|%2e)/i;

/** Writes requests' URLs as `URL` does, without parsing those that it would not change. */
export class RequestUrls {
  /** The last origin that was in its normal form. */
  #origin?: string;

  /** Undefined if no Request can have it. */
  of(origin: string, target: string): string | undefined {
    if (origin === this.#origin && PLAIN_TARGET.test(target) && !MAY_HAVE_DOT_SEGMENT.test(target)) {
      return origin + target;
    }
    // A URL would turn a backslash in its path into a slash.
    const url = URL.parse(origin + target.replace(/^[^?]*\\/, (path) => path.replaceAll("\\", "%5C")));
    if (!url || url.username || url.password) return undefined;
    if (url.origin === origin) this.#origin = origin;
    return url.href;
  }
}
