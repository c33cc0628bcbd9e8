import { db, on, websocket } from "redoubt";
import { liveBytes } from "./live-bytes.ts";

const main = db("main");

export const echo = (req) => req.query;
export const socket = () => websocket({ message: (client, message) => void client.send(message) });
export const upload = async (req) => (await req.files())[0].sha256();
export const query = async (req) => (await main.query("select $1::text as text", [req.query])).rows[0].text;

on("signal", async (signal) => {
  if (signal !== "SIGUSR2") return;
  // So that the pool holds its one connection whenever descriptors are counted.
  await main.query("select 1");
  console.log(`live bytes: ${liveBytes()}`);
});
