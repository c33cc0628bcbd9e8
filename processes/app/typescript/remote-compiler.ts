// The compiler, in a child process. In the app's own, some 60 MiB would stay behind after it.
import { join } from "node:path";
import type { Aliases, Code, Format } from "../../../base/typescript/files.ts";
import type { Compilation } from "../../../base/typescript/loader.ts";
import { type Reply, type Request, receive, send } from "./protocol.ts";
import { spawnBlocking } from "./spawn.compat.ts";

export function startCompiler(formats: Map<string, Format>, warn: (message: string) => void): Compilation {
  // This file is bundled into dist/processes/app/typescript/main.cjs.
  const child = spawnBlocking(join(__dirname, "compiler-process.cjs"));

  function exchange(request: Request): Reply {
    try {
      send(child.fd, request);
      const reply = receive<Reply>(child.fd);
      if (reply) return reply;
    } catch {
      // A broken socket means the same as a closed one.
    }
    throw new Error(`the TypeScript compiler's process ended before it had compiled ${request.path}`);
  }

  function ask(method: Request["method"], path: string, format?: Format): Reply["result"] {
    const reply = exchange({ method, path, format, formats: [...formats] });
    for (const [key, chosen] of reply.formats) formats.set(key, chosen);
    for (const warning of reply.warnings) warn(warning);
    if (!reply.error) return reply.result;
    const { name, message, stack } = reply.error;
    const error = name === "SyntaxError" ? new SyntaxError(message) : new Error(message);
    error.stack = stack;
    throw error;
  }

  return {
    compile: (path, format) => ask("compile", path, format) as Code,
    aliasesOf: (path) => ask("aliasesOf", path) as Aliases,
    close: child.close,
  };
}
