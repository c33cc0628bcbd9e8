import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { db, on, websocket } from "redoubt";

const main = db("main");
setFlagsFromString("--expose-gc");
const collect = runInNewContext("gc");

export const echo = (req) => req.query;
export const socket = () => websocket({ message: (client, message) => void client.send(message) });
export const upload = async (req) => (await req.files())[0].sha256();
export const query = async (req) => (await main.query("select $1::text as text", [req.query])).rows[0].text;

on("signal", async (signal) => {
  if (signal !== "SIGUSR2") return;
  // So that the pool holds its one connection whenever descriptors are counted.
  await main.query("select 1");
  collect({ type: "major", execution: "sync", flavor: "last-resort" });
  const { heapUsed, external } = process.memoryUsage();
  console.log(`live bytes: ${heapUsed + external}`);
});
