import { type ConnectionHandler, persistent } from "redoubt";

const MAX_LINE = 1024;
const MAX_NOTES = 1000;
const notes = persistent("notes", new Map<string, string>());

function answer(line: string): string {
  const [command, name = "", ...words] = line.split(" ");
  if (command === "get") return notes.has(name) ? `value ${notes.get(name)}` : "error no such note";
  if (command !== "set") return "error say set NAME TEXT, get NAME or quit";
  if (notes.size >= MAX_NOTES && !notes.has(name)) return "error too many notes";
  notes.set(name, words.join(" "));
  return "ok";
}

/** Unlike node:readline, this neither reads ahead of its caller nor gathers a line without end. */
async function* linesOf(source: AsyncIterable<string>): AsyncGenerator<string> {
  let partial = "";
  for await (const text of source) {
    const lines = (partial + text).split("\n");
    if (lines.some((line) => line.length > MAX_LINE)) return;
    partial = lines.pop() as string;
    yield* lines.map((line) => line.trim());
  }
}

export const session: ConnectionHandler = async (connection) => {
  connection.idleTimeout = 60_000;
  connection.on("retire", () => connection.writable && connection.end("bye for now\n"));
  connection.write(`hello ${connection.address}\n`);
  for await (const line of linesOf(connection.setEncoding("utf8"))) {
    if (line === "quit" || !connection.writable) break;
    // Waiting for the write keeps a client that does not read from filling the worker's memory.
    await new Promise((resolve) => connection.write(`${answer(line)}\n`, resolve));
  }
  if (connection.writable) connection.end("bye\n");
};
