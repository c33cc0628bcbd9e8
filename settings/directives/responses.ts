import type { Arguments } from "../arguments.ts";
import { type Directive, directivesIn } from "../directive.ts";
import { quoted } from "../errors.ts";
import type { HeaderRule } from "../model.ts";
import { pathRegex } from "./patterns.ts";

const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;
const FRAMING = /^(?:connection|keep-alive|proxy-connection|transfer-encoding|content-length|content-range|upgrade)$/;
/** A word without any of these is far more likely the rest of a value than a regular expression. */
const LIKE_REGEX = /^(?!\w+:\/\/).*[\^$/\\|[(]/;

function readHeaderRule(args: Arguments): HeaderRule {
  const written = args.word();
  const name = written.replace(/^-/, "").toLowerCase();
  if (!TOKEN.test(name) || /^[+-]/.test(name)) args.misuse(`${quoted(written)} is not a header's name`);
  if (FRAMING.test(name)) args.fail(`${name} frames the response, so only the server sets it`);
  const value = written.startsWith("-") ? undefined : args.word();
  if (value && !/^[!-~](?:[ -~]*[!-~])?$/.test(value)) {
    args.fail("the value must be printable ASCII, with no space at either end");
  }
  if (!args.more) return { name, value };

  const pattern = args.pattern();
  if (args.more || !LIKE_REGEX.test(pattern) || /[,;]$/.test(value ?? "")) {
    args.misuse(`${quoted(pattern)} is not a pattern such as ^/assets/, and a value with spaces goes in quotes`);
  }
  return { name, value, pattern: pathRegex(args, pattern) };
}

export const responseDirectives: Directive[] = directivesIn("domain", {
  header: {
    usage: "NAME VALUE|-NAME [REGEX]",
    summary: "Sets or removes a response header, on all paths or on those that match. Repeatable.",
    isDomainWide: true,
    apply(args, domain) {
      domain.headers = [...(domain.headers ?? []), readHeaderRule(args)];
    },
  },
  compress: {
    usage: "yes|no",
    summary: "Compresses what handlers, mounts, proxies and apps answer. Files are compressed in any case.",
    byDefault: () => false,
    isDomainWide: true,
    apply(args, domain) {
      domain.compress = args.flag() || undefined;
    },
  },
  error_page: {
    usage: "STATUS... FILE",
    summary: "The body of Redoubt's own errors with these statuses. Repeatable.",
    isDomainWide: true,
    apply(args, domain) {
      const pages = domain.errorPages ?? [];
      const statuses: number[] = [];
      do {
        const status = args.integer(400, 599);
        const twin = pages.find((page) => page.statuses.includes(status));
        if (twin) args.fail(`${status} already has a page, at ${twin.at}`);
        statuses.push(status);
      } while (/^\d+$/.test(args.next));
      domain.errorPages = [...pages, { ...args.path(), statuses }];
    },
  },
});
