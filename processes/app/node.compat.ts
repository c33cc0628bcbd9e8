// Changes to Node's own modules in an app.
import { writeSync } from "node:fs";
import net from "node:net";
import { replaceMemoryUsage } from "../../base/memory-usage.compat.ts";
import { PORT_BROKER_DESCRIPTOR } from "../../native/preload/descriptors.ts";

/** The launcher has put the title in place of the program's name. Setting it hides the arguments from ps. */
export function keepTitle(): void {
  if (process.argv0.startsWith("redoubt: ") && process.title === process.argv0) process.title = process.argv0;
}

/** Tells the parent that workers must speak TLS to the port, which nothing about the socket shows. */
export function announceTlsServers(): void {
  const { listen } = net.Server.prototype;
  net.Server.prototype.listen = function (this: net.Server, ...args: unknown[]): net.Server {
    // Only a tls.Server has it, and loading node:tls to ask would cost every app memory.
    if ("setSecureContext" in this) {
      const [first] = args;
      const port = Number(typeof first === "object" ? (first as net.ListenOptions | null)?.port : first);
      writeSync(PORT_BROKER_DESCRIPTOR, `T${port || 0}`);
    }
    return Reflect.apply(listen, this, args);
  };
}

/** Of /proc an app sees its first process alone, so in a child, process.memoryUsage() would throw. */
export function keepMemoryUsage(): void {
  try {
    process.memoryUsage.rss();
  } catch {
    replaceMemoryUsage(() => 1024 * process.resourceUsage().maxRSS);
  }
}
