// Stands for any HTTP server. It runs on its own, and says what reached it.
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";

const server = createServer((req, res) => {
  res.setHeader("content-type", "application/json");
  res.end(JSON.stringify({ port: req.socket.localPort, url: req.url, client: req.headers["x-forwarded-for"] }));
});

server.listen(Number(process.argv[2]), "127.0.0.1", () => {
  console.log(`listening on port ${(server.address() as AddressInfo).port}`);
});
