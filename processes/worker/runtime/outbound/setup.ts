import { type FetchOptions, outbound } from "../../../../api/outbound.ts";
import { reportPortsOfFailedLookups } from "../../../../sandbox/peer-reports.compat.ts";
import type { Settings } from "../../../../settings/model.ts";
import { prepareFtp } from "./ftp.ts";
import { prepareHttp } from "./http.ts";
import { parseUrl } from "./peer.ts";
import { Permissions } from "./permissions.ts";
import { ConnectionPools } from "./pools.ts";
import { prepareSmtp } from "./smtp.ts";
import { Transfer, type Work } from "./transfer.ts";

/** Called before the application loads. */
export function setUpOutbound(settings: Settings): void {
  reportPortsOfFailedLookups();
  const permissions = new Permissions(settings);
  const pools = new ConnectionPools();
  const domains = settings.domains.map(({ pattern }) => pattern);

  function perform<T>(verb: string, url: URL, options: FetchOptions, work: Work<T>): Promise<T> {
    const place = options.socketPath ?? `${url.protocol}//${url.host}`;
    const transfer = new Transfer(`${verb} ${place}`, settings.outbound, options);
    return transfer.run(() => work(transfer));
  }

  outbound.provide({
    async fetch(resource, options = {}) {
      const given = resource instanceof Request ? resource : undefined;
      const url = parseUrl(given?.url ?? String(resource), ["http", "https", "ftp", "ftps"]);
      // A Request refuses credentials in its URL, and quotes them as it does.
      const anonymous = Object.assign(new URL(url), { username: "", password: "" });
      const request = new Request(given ?? anonymous, { duplex: "half", ...options, signal: null });
      const work = url.protocol.startsWith("ftp")
        ? prepareFtp(url, request, options, permissions)
        : prepareHttp(url, request, options, permissions, pools);
      return perform(request.method, url, { ...options, signal: options.signal ?? given?.signal }, work);
    },
    async sendEmail(server, email, options = {}) {
      const url = parseUrl(server, ["smtp", "smtps"]);
      return perform("mail through", url, options, prepareSmtp(url, email, options, permissions, domains));
    },
  });
}
