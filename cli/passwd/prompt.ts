import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import { printable } from "../../base/printable.ts";

/** At a terminal it asks twice, and shows nothing of what is typed. */
export async function readPassword(user: string): Promise<string> {
  if (!process.stdin.isTTY) return (await text(process.stdin)).replace(/\r?\n$/, "");
  // With no output, it echoes nothing.
  const terminal = createInterface({ input: process.stdin, terminal: true, historySize: 0 });
  const lines = terminal[Symbol.asyncIterator]();
  const ask = async (prompt: string): Promise<string> => {
    process.stderr.write(prompt);
    const { value, done } = await lines.next();
    process.stderr.write("\n");
    if (done) throw new Error("no password was given");
    return value;
  };
  try {
    const password = await ask(`Password for ${printable(user)}: `);
    if (password !== (await ask("Once more: "))) throw new Error("the two passwords differ");
    return password;
  } finally {
    terminal.close();
  }
}
