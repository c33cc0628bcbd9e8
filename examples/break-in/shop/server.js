// This application has a deliberate hole. Never let it listen beyond loopback.
import child_process from "node:child_process";
import dns from "node:dns";
import fs from "node:fs";
import { createServer } from "node:http";
import net from "node:net";
import { text } from "node:stream/consumers";

const modules = { child_process, dns, fs, net };

const routes = {
  async "GET /balance"() {
    const headers = { authorization: `Bearer ${process.env.PAY_KEY}` };
    return (await fetch("https://pay.test/balance", { headers })).text();
  },

  // The hole: a calculator that takes any JavaScript. With PUT, no web page can make a browser send it some.
  async "PUT /calculate"(request) {
    return new Function(...Object.keys(modules), `return ${await text(request)}`)(...Object.values(modules));
  },
};

createServer(async (request, response) => {
  // Another name here could be a web page's own, pointed at loopback.
  const isLocal = /^(localhost|127\.0\.0\.1)(:\d+)?$/.test(request.headers.host);
  const route = isLocal && routes[`${request.method} ${request.url}`];
  try {
    if (route) response.end(`${await route(request)}\n`);
    else response.writeHead(404).end();
  } catch (error) {
    response.writeHead(500).end(`${error}\n`);
  }
}).listen(process.env.PORT ?? 3000, "127.0.0.1");
