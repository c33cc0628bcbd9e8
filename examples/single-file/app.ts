// A whole server in one file, with no .conf: redoubt run app.ts [PORT]
// Try: curl -k 'https://localhost:8443/greet?name=Ada'
import { type Configure, log, mailbox, on, persistent, type Request, worker } from "redoubt";

// Each worker counts every worker's greetings, and keeps its count through SIGHUP.
const tally = persistent("tally", { greetings: 0 });
const greeted = mailbox<string>("greeted");

async function count(): Promise<void> {
  for await (const _mail of greeted) tally.greetings++;
}

on("start", () => void count());
on("stop", () => log.info(`worker ${worker.id} heard of ${tally.greetings} greetings`));

async function greet(req: Request): Promise<string> {
  const name = req.params.name ?? "stranger";
  await greeted.send(name);
  return `Hello, ${name}! You are number ${tally.greetings}.`;
}

export const configure: Configure = (conf, [port = "8443"]): void => {
  conf.workers(2).validator("word", "regex", "^[[:alpha:]]{1,40}$");
  conf.server("https").bind("127.0.0.1", port);
  const site = conf.domain("*").attach("https");
  site.route("/greet").methods("get").validate("get", "name", "word").handler(greet);
};
