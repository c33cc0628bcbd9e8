// client.ts handshakes|echoes PORT SECONDS: the loads that wrk and h2load cannot make. Prints each one's time in ms.
import { once } from "node:events";
import { connect, createSecureContext } from "node:tls";
import { WebSocket } from "ws";

const [kind, port, seconds] = process.argv.slice(2);
// The one key exchange group that every server has.
const secureContext = createSecureContext({ ecdhCurve: "X25519" });

/** No session is offered, so every handshake is a full one. */
async function handshake(): Promise<void> {
  const socket = connect({
    host: "127.0.0.1",
    port: Number(port),
    servername: "localhost",
    secureContext,
    rejectUnauthorized: false,
  });
  socket.write("GET /hello HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n");
  const response = Buffer.concat(await socket.toArray()).toString();
  if (!response.startsWith("HTTP/1.1 200")) throw new Error(`unexpected answer: ${response}`);
}

async function echoer(): Promise<() => Promise<void>> {
  const socket = new WebSocket(`ws://127.0.0.1:${port}/echo`);
  await once(socket, "open");
  return async () => {
    socket.send("Hello, World!");
    if (String(await once(socket, "message")) !== "Hello, World!,false") throw new Error("a wrong echo");
  };
}

const times: number[] = [];
const actions = kind === "echoes" ? await Promise.all(Array.from({ length: 64 }, echoer)) : Array(32).fill(handshake);
const deadline = performance.now() + 1000 * Number(seconds);
await Promise.all(
  actions.map(async (action) => {
    for (let start = performance.now(); start < deadline; start = performance.now()) {
      await action();
      times.push(performance.now() - start);
    }
  }),
);
process.stdout.write(times.join("\n"), () => process.exit());
