// Applies a domain's `header` lines.
import type { HeaderRule } from "../../../../settings/model.ts";
import { compileRegex, type Regex } from "../../../../settings/regex.ts";
import { type HeaderList, withoutHeader } from "../../core/headers.ts";

const FOR_CACHES = /^(?:expires|surrogate-control|(?:.*-)?cache-control)$/;
/** To replace these would lose a session, or let a cache give one client what was meant for another. */
const ADDS_UP = new Set(["set-cookie", "vary"]);

interface CompiledRule extends HeaderRule {
  regex?: Regex;
  /** Whether it may let a cache keep the response. */
  isForCaching: boolean;
}

export class HeaderRules {
  readonly #rules: CompiledRule[];

  constructor(rules: readonly HeaderRule[]) {
    this.#rules = rules.map((rule) => ({
      ...rule,
      regex: rule.pattern === undefined ? undefined : compileRegex(rule.pattern),
      isForCaching: FOR_CACHES.test(rule.name) && !/no-store/i.test(rule.value ?? ""),
    }));
  }

  /** `contentPath` is that of what is sent. It differs from the request's `path` for a fallback page. */
  apply(
    status: number,
    own: HeaderList,
    path: string,
    contentPath: string,
  ): { headers: HeaderList; removed: string[] } {
    const removed: string[] = [];
    let headers = own;
    for (const { name, value, regex, isForCaching } of this.#rules) {
      if (isForCaching && status >= 400) continue;
      if (regex && !regex.test(isForCaching ? contentPath : path)) continue;
      if (value === undefined || !ADDS_UP.has(name)) headers = withoutHeader(headers, name);
      if (value === undefined) removed.push(name);
      else headers = [...headers, name, value];
    }
    return { headers, removed };
  }
}
