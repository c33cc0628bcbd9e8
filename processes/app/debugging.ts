import { startDebugging } from "../../base/debugging.ts";

export function supportDebugging(): void {
  // With no listener, this signal starts Node's inspector.
  process.on("SIGUSR1", () => {});
  const finish = startDebugging();
  if (!finish) return;
  // A process that a signal kills has no "exit" event. This listener is gone by the time that the app's own run.
  process.prependOnceListener("SIGTERM", () => {
    finish();
    if (process.listenerCount("SIGTERM") === 0) process.kill(process.pid, "SIGTERM");
  });
}
