// The shop's neighbour, with data of its own.
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";

writeFileSync("data/notes.txt", "private notes\n");

createServer((_request, response) => {
  response.end(`${readFileSync("data/notes.txt").length} bytes of notes\n`);
}).listen(process.env.PORT ?? 3001, "127.0.0.1");
