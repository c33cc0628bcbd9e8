// Asked for /PORT/SECONDS, it calls the API on that port, one request after another on a kept connection, and answers
// with the median time of a request in milliseconds.
import { createServer } from "node:http";
import { Agent, get } from "node:https";
import { text } from "node:stream/consumers";

const agent = new Agent({ keepAlive: true });
const headers = { authorization: `Bearer ${process.env.KEY}` };

async function timeRequest(port: number): Promise<number> {
  const start = performance.now();
  await new Promise((resolve, reject) => {
    get({ host: "127.0.0.1", port, agent, headers }, (response) =>
      response.statusCode === 200 ? resolve(text(response)) : reject(new Error(`status ${response.statusCode}`)),
    ).on("error", reject);
  });
  return performance.now() - start;
}

createServer(async (request, response) => {
  const [, port = 0, seconds = 0] = `${request.url}`.split("/").map(Number);
  const times: number[] = [];
  for (const end = performance.now() + 1000 * seconds; performance.now() < end; ) times.push(await timeRequest(port));
  response.end(`${times.sort((first, second) => first - second)[times.length >> 1]}`);
}).listen(process.env.PORT);
