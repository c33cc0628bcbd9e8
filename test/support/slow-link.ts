import assert from "node:assert/strict";
import { once } from "node:events";
import { dlopen } from "node:ffi";
import net from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

const SOL_SOCKET = 1;
const SO_RCVBUF = 8;
const { setsockopt } = dlopen("libc.so.6", {
  setsockopt: { arguments: ["int32", "int32", "int32", "buffer", "uint32"], return: "int32" },
}).functions;

/** Left to itself, the kernel may grow a receive buffer to megabytes. */
function fixReceiveBuffer(socket, size) {
  assert.equal(setsockopt(socket._handle.fd, SOL_SOCKET, SO_RCVBUF, Buffer.from(Int32Array.of(size).buffer), 4), 0);
}

/**
 * A relay to `port` that takes the server's bytes at `rate` a second, so that the rest waits in the server's kernel.
 * A reset from the server loses what the relay has not passed on. `link.rate` may be changed; 0 stops the reading.
 */
export async function slowLink(t, port, rate) {
  const sockets = [];
  const link = { rate, passed: 0, cut: () => sockets.map((socket) => socket.destroy()) };
  const relay = net.createServer({ allowHalfOpen: true }, async (client) => {
    const server = net.connect({ host: "127.0.0.1", port, allowHalfOpen: true });
    server.on("connect", () => fixReceiveBuffer(server, 128 * 1024));
    sockets.push(client, server);
    for (const socket of [client, server]) socket.on("error", link.cut);
    client.pipe(server);
    try {
      for await (const chunk of server.iterator({ destroyOnReturn: false })) {
        client.write(chunk);
        link.passed += chunk.length;
        while (link.rate === 0 && !server.destroyed) await sleep(20);
        if (link.rate > 0) await sleep((1000 * chunk.length) / link.rate);
      }
      client.end();
    } catch {
      link.cut();
    }
  });
  t.after(() => {
    relay.close();
    link.cut();
  });
  await once(relay.listen(0, "127.0.0.1"), "listening");
  return Object.assign(link, { port: relay.address().port });
}
