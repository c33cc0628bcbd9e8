import { WorkerBinding } from "./binding.ts";

/** Certificates and keys are the PEM itself, not the names of files. */
export interface OutboundTls {
  /** The certificates to trust, in place of the public roots. */
  ca?: string | Buffer;
  /** A client certificate, followed by its intermediates. */
  cert?: string | Buffer;
  /** Its private key, which is in the worker's memory and has none of keymgr's protection. */
  key?: string | Buffer;
  passphrase?: string;
  /** False accepts any certificate, and so any impostor. */
  verify?: boolean;
}

export interface OutboundOptions {
  /** Ends the work early. It then rejects with the signal's reason. */
  signal?: AbortSignal | null;
  /** In milliseconds, for the whole transfer, in place of `curl_timeout`. 0 sets no limit. */
  timeout?: number;
  /** Goes on even if the client of the current request goes away. */
  detached?: boolean;
  /** With ftp:// and smtp://, setting this also requires the upgrade to TLS. */
  tls?: OutboundTls;
}

export interface FetchOptions extends Omit<RequestInit, "dispatcher">, OutboundOptions {
  /** The largest body, once decompressed, in place of `curl_recv_max`. */
  maxBytes?: number;
  /** A Unix socket to connect to in place of the URL's host. For HTTP only. */
  socketPath?: string;
}

/** A string may be a list, as in "Ann <ann@example.com>, bo@example.com". Put user input in the object form. */
export type EmailAddress = string | { name: string; address: string };

export interface Email {
  from: EmailAddress;
  to?: EmailAddress | EmailAddress[];
  cc?: EmailAddress | EmailAddress[];
  bcc?: EmailAddress | EmailAddress[];
  replyTo?: EmailAddress | EmailAddress[];
  subject?: string;
  text?: string;
  html?: string;
  headers?: Record<string, string>;
  attachments?: { filename: string; content: string | Buffer; contentType?: string }[];
}

export interface EmailReceipt {
  messageId: string;
  accepted: string[];
  /** The recipients that the server would not take, although it took others. */
  rejected: string[];
}

export type OutboundErrorCode =
  /** The configuration does not allow the destination. The message has the directive to add. */
  | "denied"
  /** The host's name was not found, or no name server answered. */
  | "dns"
  /** The connection could not be made, or broke. */
  | "connection"
  /** The handshake failed, or a certificate was not accepted. */
  | "tls"
  | "timeout"
  | "too-large"
  /** The response was malformed, or redirected to where it may not. */
  | "protocol"
  /** An FTP or SMTP server refused the command. */
  | "rejected";

/** A transfer failed. An HTTP response is not a failure, whatever its status. */
export class OutboundError extends Error {
  readonly code: OutboundErrorCode;
  /** The FTP or SMTP server's reply code, such as 550, if `code` is "rejected". */
  readonly replyCode: number | undefined;

  constructor(code: OutboundErrorCode, message: string, options?: ErrorOptions & { replyCode?: number }) {
    super(message, options);
    this.name = "OutboundError";
    this.code = code;
    this.replyCode = options?.replyCode;
  }
}

export const outbound: WorkerBinding<{ fetch: typeof fetch; sendEmail: typeof sendEmail }> = new WorkerBinding(
  "an outbound request",
);

/**
 * The standard `fetch`, bounded in time and size, and given up if the current request's client goes away.
 * It also takes ftp:// and ftps:// URLs.
 *
 * @example
 * const response = await fetch("https://api.example.com/rates", { timeout: 2000 });
 */
export function fetch(resource: string | URL | Request, options?: FetchOptions): Promise<Response> {
  return outbound.get().fetch(resource, options);
}

/**
 * Hands one message to the server at an smtp:// or smtps:// URL, which may hold a user name, a password,
 * and options such as `?name=shop.example.com&requireTLS=true`.
 *
 * @example
 * await sendEmail("smtp://mail.example.com:587", { from: "shop@example.com", to, subject: "Sent", text });
 */
export function sendEmail(server: string | URL, email: Email, options?: OutboundOptions): Promise<EmailReceipt> {
  return outbound.get().sendEmail(server, email, options);
}
