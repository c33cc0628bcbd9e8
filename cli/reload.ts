import { quoted } from "../settings/errors.ts";
import { APP_NAME } from "../settings/model.ts";
import { findServer, SERVER_HELP, serverFlags } from "./control-client.ts";
import { parseFlags, refuseMore, UsageError } from "./options.ts";

export const help: string = `Usage: redoubt reload [OPTION...]

Has a running server read its configuration and its code again, and waits for the outcome.
If that fails, the server carries on as it was, and the exit status is 1.

${SERVER_HELP}
      --certs          read only certificates, keys, client CAs, CRLs and secrets
      --app NAME       restart only this app, as its block is written now
      --keep-apps      reload everything but the apps that run`;

export default async function reload(args: string[]): Promise<number> {
  const { flags, rest } = parseFlags(args, {
    ...serverFlags,
    certs: { type: "boolean" },
    app: { type: "string" },
    "keep-apps": { type: "boolean" },
  });
  refuseMore(rest);
  const { certs, app, "keep-apps": keepsApps } = flags;
  if ([certs, app, keepsApps].filter((flag) => flag !== undefined).length > 1) {
    throw new UsageError("give only one of --certs, --app and --keep-apps");
  }
  if (app !== undefined && !APP_NAME.test(app)) throw new UsageError(`${quoted(app)} is not the name of an app`);
  const server = await findServer(flags);
  const request = app ? "reloadApp" : keepsApps ? "reloadKeepingApps" : "reload";
  const outcome = certs ? server.ask("reloadCertificates") : server.ask(request, app).then(() => []);
  const complaints = await outcome.catch((error) => [
    `the reload failed, and the server carries on as it was: ${error.message}`,
  ]);
  if (complaints.length > 0) throw new Error(complaints.join("\n"));
  console.log(certs ? "certificates reloaded" : app ? `app ${app} reloaded` : "reloaded");
  return 0;
}
