import { sendLogTo } from "../base/log.ts";
import { printableJson, printableLines } from "../base/printable.ts";
import { program } from "./build/embedded.ts";

/** Writes to standard error. The text may be the application's, so none of it can act on the terminal. */
export function report(text: string): void {
  console.error(`${program}: ${printableLines(text.replaceAll("\t", " "))}`);
}

export function printJson(value: unknown, replacer?: (key: string, value: unknown) => unknown): void {
  console.log(printableJson(JSON.stringify(value, replacer, 2)));
}

/** Sends the warnings and errors that the server's modules log to standard error. */
export function reportWarnings(): void {
  sendLogTo((level, message) => {
    if (level === "warn" || level === "error") report(message);
  });
}
