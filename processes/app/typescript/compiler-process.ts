// Runs the compiler for an app, as its child and in its sandbox, until the app hangs up.
import { join } from "node:path";
import type { Format } from "../../../base/typescript/files.ts";
import { type Reply, type Request, receive, send } from "./protocol.ts";

const APP = 0;

// This file is bundled into dist/processes/app/typescript/compiler-process.cjs.
const { Compiler }: typeof import("../../../base/typescript/compiler/main.ts") = require(
  join(__dirname, "../../../base/typescript/compiler/main.cjs"),
);
const formats = new Map<string, Format>();
const warnings: string[] = [];
const compiler = new Compiler(formats, (message) => warnings.push(message));

function outcomeOf({ method, path, format }: Request): Pick<Reply, "result" | "error"> {
  try {
    return { result: compiler[method](path, format) };
  } catch (error) {
    const { name, message, stack } = error as Error;
    return { error: { name, message, stack } };
  }
}

for (let request = receive<Request>(APP); request; request = receive<Request>(APP)) {
  for (const [key, format] of request.formats) formats.set(key, format);
  send<Reply>(APP, { ...outcomeOf(request), formats: [...formats], warnings: warnings.splice(0) });
}
