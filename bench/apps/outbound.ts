// outbound.ts PORT [PEER_PORT]. Without a peer it is the peer, and echoes. With one, GET /KIND/SECONDS uses that peer,
// one step at a time, and answers with the mean of a step's microseconds.
import { once } from "node:events";
import { createServer } from "node:http";
import net from "node:net";

const [port, peer] = process.argv.slice(2).map(Number) as [number, number?];

async function echo(socket: net.Socket): Promise<net.Socket> {
  socket.write("x");
  await once(socket, "data");
  return socket;
}

async function time(kind: string, seconds: number, peerPort: number): Promise<number> {
  const kept = await echo(net.connect(peerPort, "127.0.0.1"));
  const host = kind === "name" ? "localhost" : "127.0.0.1";
  const start = performance.now();
  let steps = 0;
  for (; performance.now() - start < 1000 * seconds; steps++) {
    if (kind === "established") await echo(kept);
    // A reset leaves no port waiting.
    else (await echo(net.connect({ host, port: peerPort, family: 4 }))).resetAndDestroy();
  }
  kept.destroy();
  return (1000 * (performance.now() - start)) / steps;
}

const server =
  peer === undefined
    ? net.createServer((socket) => socket.on("error", () => {}).pipe(socket))
    : createServer(async (req, res) => {
        const [, kind = "", seconds] = String(req.url).split("/");
        res.end(String(await time(kind, Number(seconds), peer)));
      });
server.listen(port, "127.0.0.1");
