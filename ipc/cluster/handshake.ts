// Every connection between nodes is TLS 1.3 with a pre-shared key and no certificate. The handshake itself proves to
// each side that the other has the key, and a fresh key exchange keeps recorded traffic secret if the key leaks.
import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { connect as connectTls, createServer, type TLSSocket } from "node:tls";

/** The name of the key that comes from the token. */
export const TOKEN_NAME = "redoubt-minion";
export const HANDSHAKE_TIMEOUT = 5000;

const OPTIONS = {
  minVersion: "TLSv1.3" as const,
  // OpenSSL ties a key that comes from a callback to SHA-256.
  ciphers: "TLS_AES_128_GCM_SHA256",
  ALPNProtocols: ["h2"],
  ca: [],
};

export interface SharedKey {
  /** Sent in the clear. */
  name: string;
  /** In hexadecimal. */
  key: string;
}

export async function dial(host: string, port: number): Promise<Socket> {
  const socket = connect({ host, port, noDelay: true });
  await waitFor(socket, "connect");
  return socket;
}

/** The minion's side. */
export async function secureAsClient(socket: Socket, { name, key }: SharedKey): Promise<TLSSocket> {
  const secured = connectTls({
    ...OPTIONS,
    socket,
    pskCallback: () => ({ identity: name, psk: Buffer.from(key, "hex") }),
    // A server may ignore the key and show a certificate instead, which proves nothing here.
    rejectUnauthorized: true,
    checkServerIdentity: () => new Error("it showed a certificate"),
  });
  await waitFor(secured, "secureConnect");
  return secured;
}

/** The front's side. `hello` is what has been read from the socket already. */
export function secureAsServer(socket: Socket, hello: Buffer, { name, key }: SharedKey): Promise<TLSSocket> {
  socket.unshift(hello);
  // A server of its own has ticket keys of its own, so no session can be resumed in place of the proof.
  const server = createServer({
    ...OPTIONS,
    handshakeTimeout: HANDSHAKE_TIMEOUT,
    pskCallback: (_socket, offered) => (offered === name ? Buffer.from(key, "hex") : null),
  });
  return new Promise((resolve, reject) => {
    server.on("secureConnection", resolve).on("tlsClientError", (error, failed) => {
      failed.destroy();
      reject(error);
    });
    server.emit("connection", socket);
  });
}

/** OpenSSL's own words, without its codes and source locations. */
export function reasonOf(error: unknown): string {
  const { reason, code, message } = error as NodeJS.ErrnoException & { reason?: string };
  return reason ?? (message || String(code));
}

async function waitFor(socket: Socket, event: string): Promise<void> {
  const giveUp = (): unknown => socket.destroy(new Error(`no answer within ${HANDSHAKE_TIMEOUT / 1000} s`));
  const timer = setTimeout(giveUp, HANDSHAKE_TIMEOUT);
  try {
    await once(socket, event);
  } finally {
    clearTimeout(timer);
  }
}
