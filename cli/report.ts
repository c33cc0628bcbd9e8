import { sendLogTo } from "../base/log.ts";
import { program } from "./build/embedded.ts";
import { printable } from "./table.ts";

/** Writes to standard error. The text may be the application's, so none of it can act on the terminal. */
export function report(text: string): void {
  console.error(`${program}: ${text.replaceAll("\t", " ").split("\n").map(printable).join("\n    ")}`);
}

/** For a command that uses the server's parts, which log as they go. */
export function reportWarnings(): void {
  sendLogTo((level, message) => {
    if (level === "warn" || level === "error") report(message);
  });
}
