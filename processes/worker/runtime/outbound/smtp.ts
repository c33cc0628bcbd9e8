import { once } from "node:events";
import { connect } from "node:net";
import { type Email, type EmailReceipt, OutboundError, type OutboundOptions } from "../../../../api/outbound.ts";
import { codeOf, messageOf } from "../../../../base/errors.ts";
import { MAX_DURATION } from "../../../../settings/arguments.ts";
import { libraries } from "../application/libraries.ts";
import { rejection } from "./failures.ts";
import { credentialsOf, peerOf, tlsOptionsOf } from "./peer.ts";
import type { Permissions } from "./permissions.ts";
import { defaultClientName, smtpOptionsOf } from "./smtp-options.ts";
import type { Transfer, Work } from "./transfer.ts";

/** The transfer's own time-out is the only one, unless the URL has others. */
const NO_TIMEOUTS = { connectionTimeout: MAX_DURATION, greetingTimeout: MAX_DURATION, socketTimeout: MAX_DURATION };
/** On these, TLS begins with STARTTLS. */
const CLEAR_PORTS = [25, 587];

/** Throws at once if the message cannot be sent. `domains` are those that this server answers for. */
export function prepareSmtp(
  url: URL,
  email: Email,
  { tls }: OutboundOptions,
  permissions: Permissions,
  domains: readonly string[],
): Work<EmailReceipt> {
  const message = messageFrom(email);
  const peer = peerOf(url);
  permissions.requirePeer(peer);
  const credentials = credentialsOf(url);
  const {
    name,
    secure,
    requireTLS,
    "tls.rejectUnauthorized": verify,
    "tls.servername": servername,
    "tls.minVersion": minVersion,
    ...others
  } = smtpOptionsOf(url);
  const needsTls = Boolean(credentials || tls || requireTLS || secure || url.protocol === "smtps:");
  if (others.ignoreTLS && needsTls && url.protocol !== "smtps:") {
    throw new TypeError("the URL's ignoreTLS cannot go with a password, or with an option that demands TLS");
  }
  const options = {
    ...peer,
    ...NO_TIMEOUTS,
    ...others,
    secure: url.protocol === "smtps:" || (secure === true && !CLEAR_PORTS.includes(peer.port)),
    requireTLS: needsTls,
    servername,
    tls: tlsOptionsOf({ ...tls, verify: tls?.verify ?? verify }, minVersion),
    auth: credentials && { user: credentials.user, pass: credentials.password },
    // Content that came from a user as JSON could otherwise name a file or a URL to be sent.
    disableFileAccess: true,
    disableUrlAccess: true,
  };

  return async (transfer) => {
    const { createTransport } = libraries.load<typeof import("nodemailer")>("nodemailer");
    // Nodemailer would look the host up in its own way, which a jail does not serve.
    const connection = connect(peer);
    transfer.onEnd(() => connection.destroy());
    const timedOut = new OutboundError("timeout", `${transfer.step}: not connected within the URL's connectionTimeout`);
    connection
      .setTimeout(options.connectionTimeout)
      .once("timeout", () => connection.connecting && connection.destroy(timedOut));
    await once(connection, "connect", { signal: transfer.signal });
    const session = {
      ...options,
      name: name ?? defaultClientName(domains, connection),
      connection,
      maxResponseSize: transfer.maxBytes,
    };
    try {
      const { messageId, accepted, rejected } = await createTransport(session).sendMail(message);
      transfer.end();
      return { messageId, accepted: accepted.map(String), rejected: rejected.map(String) };
    } catch (error) {
      throw explained(error, transfer);
    }
  };
}

/** Only what Email documents, since nodemailer's other fields can replace the envelope or the whole message. */
function messageFrom({ from, to, cc, bcc, replyTo, subject, text, html, headers, attachments }: Email): Email {
  if (!from) throw new TypeError("an email needs a from address");
  if (![to, cc, bcc].flat().some(Boolean)) throw new TypeError("an email needs a recipient in to, cc or bcc");
  const files = attachments?.map(({ filename, content, contentType }) => ({ filename, content, contentType }));
  return { from, to, cc, bcc, replyTo, subject, text, html, headers, attachments: files };
}

function explained(error: unknown, transfer: Transfer): unknown {
  const { step } = transfer;
  const { response = "", responseCode = 0, syscall } = error as Record<string, never>;
  const code = codeOf(error);
  if (/^Server response exceeds/.test(messageOf(error))) return transfer.tooLarge();
  // Nodemailer overwrites a socket error's code. One that no system call gave is OpenSSL's.
  if (code === "ETLS" || (code === "ESOCKET" && !syscall)) {
    return new OutboundError("tls", `${step}: ${messageOf(error)}`, { cause: error });
  }
  return responseCode >= 400 ? rejection(step, response, responseCode) : error;
}
