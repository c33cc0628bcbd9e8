import { findServer, SERVER_HELP, serverFlags } from "./control-client.ts";
import { parseFlags, refuseMore } from "./options.ts";

export const help: string = `Usage: redoubt reload [OPTION...]

Has a running server read its configuration and its code again, and waits for the outcome.
If that fails, the server carries on as it was, and the exit status is 1.

${SERVER_HELP}
      --certs          read only certificates, keys, client CAs and CRLs`;

export default async function reload(args: string[]): Promise<number> {
  const { flags, rest } = parseFlags(args, { ...serverFlags, certs: { type: "boolean" } });
  refuseMore(rest);
  const server = await findServer(flags);
  const outcome = flags.certs ? server.ask("reloadCertificates") : server.ask("reload").then(() => []);
  const complaints = await outcome.catch((error) => [
    `the reload failed, and the server carries on as it was: ${error.message}`,
  ]);
  if (complaints.length > 0) throw new Error(complaints.join("\n"));
  console.log(flags.certs ? "certificates reloaded" : "reloaded");
  return 0;
}
