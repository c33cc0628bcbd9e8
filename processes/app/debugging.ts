import { startDebugging } from "../../base/debugging.ts";

export function supportDebugging(): void {
  // With no listener, this signal starts Node's inspector.
  process.on("SIGUSR1", () => {});
  const { saveProfile } = startDebugging();
  if (!saveProfile) return;
  // A process that a signal kills has no "exit" event. This listener is gone by the time that the app's own run.
  process.prependOnceListener("SIGTERM", () => {
    saveProfile();
    if (process.listenerCount("SIGTERM") === 0) process.kill(process.pid, "SIGTERM");
  });
}
