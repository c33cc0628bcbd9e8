import { once } from "node:events";
import { type ClientHttp2Session, type ClientHttp2Stream, connect, type IncomingHttpHeaders } from "node:http2";
import type { TLSSocket } from "node:tls";
import { codeOf } from "../../base/errors.ts";
import type { Channel } from "../../ipc/channel.ts";
import { CONTROL_PATH, controlChannel, GREETING_FIELD, SESSION_MEMORY } from "../../ipc/cluster/control.ts";
import { dial, reasonOf, secureAsClient, TOKEN_NAME } from "../../ipc/cluster/handshake.ts";
import { watchHeartbeat } from "../../ipc/cluster/heartbeat.ts";
import { parsed } from "../../ipc/cluster/manifest.ts";
import { type Greeting, greeting } from "../../ipc/cluster/messages.ts";
import type { Dispatcher } from "../../ipc/messages.ts";

const FRONT_SILENCE = 4000;
const DOWNLOAD_WINDOW = 4 * 1024 * 1024;

/** A front that has proved the token and said who it is. */
export interface Front extends Greeting {
  readonly address: string;
  readonly port: number;
  readonly session: ClientHttp2Session;
  readonly channel: Channel;
  /** Resolves, once the connection is over, with why. */
  readonly ended: Promise<string>;
  end(reason: string): void;
}

export async function connectToFront(
  address: string,
  port: number,
  key: string,
  dispatcherFor: (front: () => Front) => Dispatcher,
): Promise<Front> {
  const socket = await secureAsClient(await dial(address, port), { name: TOKEN_NAME, key }).catch(explainRefusal);
  const { promise: ended, resolve: end } = Promise.withResolvers<string>();
  const session = openSession(socket, end);
  const stream = session.request({ ":method": "POST", ":path": CONTROL_PATH });
  stream.on("error", (error) => end(error.message));
  ended.then(() => {
    session.destroy();
    socket.destroy();
  });
  try {
    const identity = await Promise.race([readGreeting(stream), ended]);
    if (typeof identity === "string") throw new Error(identity);
    const channel = controlChannel(
      stream,
      dispatcherFor(() => front),
      (violation) => end(violation ? `it sent ${violation}` : "the connection closed"),
    );
    ended.then(() => channel.close());
    const front: Front = { ...identity, address, port, session, channel, ended, end };
    return front;
  } catch (error) {
    end("it was refused");
    throw error;
  }
}

function openSession(socket: TLSSocket, end: (reason: string) => void): ClientHttp2Session {
  const session = connect("https://front", { createConnection: () => socket, maxSessionMemory: SESSION_MEMORY });
  session.on("error", (error) => end(error.message)).on("close", () => end("the connection closed"));
  session.on("connect", () => session.setLocalWindowSize(DOWNLOAD_WINDOW));
  watchHeartbeat(session, socket, (silence) => silence >= FRONT_SILENCE && end("it does not answer"));
  return session;
}

async function readGreeting(stream: ClientHttp2Stream): Promise<Greeting> {
  const [{ [GREETING_FIELD]: text }] = (await once(stream, "response")) as [IncomingHttpHeaders];
  if (typeof text !== "string") throw new Error("it runs Redoubt 0.1, which takes only minions of its own release");
  return parsed(greeting, JSON.parse(text), "its greeting");
}

/** A network error names a system call. A handshake error has only a code, and means that the tokens differ. */
function explainRefusal(error: NodeJS.ErrnoException): never {
  const isNetworkError = error.syscall !== undefined || codeOf(error) === undefined || codeOf(error) === "ECONNRESET";
  throw isNetworkError ? error : new Error(`it does not have this token (${reasonOf(error)})`);
}
