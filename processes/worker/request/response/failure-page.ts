// What `redoubt dev` answers in place of an empty 500.
import { inspect } from "node:util";
import { html } from "../../../../api/html.ts";
import { messageOf } from "../../../../base/errors.ts";
import type { Exchange } from "../../core/exchange.ts";
import type { HeaderList } from "../../core/headers.ts";
import { withoutMountPoint } from "../../core/log-error.ts";

/** An error may quote the client. */
const INERT: HeaderList = [
  ...["content-security-policy", "default-src 'none'; style-src 'unsafe-inline'"],
  ...["x-content-type-options", "nosniff", "cache-control", "no-store"],
];

/** A browser gets a page, and any other client plain text. */
export function showFailure(exchange: Exchange, error: unknown, culprit: string): void {
  const title = `${culprit} failed`;
  const details = withoutMountPoint(error instanceof Error ? inspect(error) : messageOf(error));
  if (!exchange.header("accept")?.includes("text/html")) {
    exchange.respond(500, ["content-type", "text/plain; charset=utf-8", ...INERT], `${title}\n\n${details}\n`);
    return;
  }
  const page = html`<!doctype html>
<html lang="en">
<title>${title}</title>
<style>
  :root { color-scheme: light dark; font-family: system-ui; margin: 2em }
  pre { white-space: pre-wrap; overflow-wrap: anywhere; line-height: 1.5 }
</style>
<h1>${title}</h1>
<p>${exchange.method} ${exchange.path}</p>
<pre>${details}</pre>
<p>Only <code>redoubt dev</code> shows this page.</p>
</html>
`;
  exchange.respond(500, ["content-type", "text/html; charset=utf-8", ...INERT], String(page));
}
