// A program that keeps a front busy from inside a test's own network, until its input closes. It prints a line for each
// request: the method, the request's number, and the status and the text, or the error.
import https from "node:https";
import { setTimeout as sleep } from "node:timers/promises";
import { applyLoad, request } from "./client.ts";

const CLIENTS = 6;
const [url] = process.argv.slice(2);
// Half of the clients keep their connection.
const agents = Array.from({ length: CLIENTS }, (_, client) => client % 2 === 0 && new https.Agent({ keepAlive: true }));

const stop = applyLoad(CLIENTS, async (number, client) => {
  const options = number % 2 === 0 ? { method: "GET" } : { method: "POST", body: String(number) };
  const outcome = await request(`${url}/work`, { agent: agents[client], ...options }).then(
    ({ status, text }) => `${status} ${text}`,
    ({ code }) => code,
  );
  console.log(`${options.method} ${number} ${outcome}`);
  await sleep(10);
});
process.stdin.resume().on("end", () => stop().then(() => process.stdout.write("", () => process.exit())));
