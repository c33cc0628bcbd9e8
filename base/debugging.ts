// A worker's or an app's own part in --inspect and --cpu-prof. It runs on any Node from version 20 on.
import { writeFileSync } from "node:fs";
import { createRequire } from "node:module";

/** Set if the process has been started with Node's inspector. */
export const INSPECTOR_VARIABLE = "REDOUBT_INSPECTOR";
/** The descriptor that the profile goes to. The parent opens the file, so the sandbox need not allow it. */
export const PROFILE_VARIABLE = "REDOUBT_PROFILE";

type Inspector = typeof import("node:inspector");

/**
 * Does what the parent's variables ask, and removes them, so that the process's children do not. If they ask for anything,
 * it returns a function that ends it, which is also called on exit.
 */
export function startDebugging(): (() => void) | undefined {
  const { [INSPECTOR_VARIABLE]: isInspected, [PROFILE_VARIABLE]: descriptor } = process.env;
  if (!isInspected && !descriptor) return undefined;
  delete process.env[INSPECTOR_VARIABLE];
  delete process.env[PROFILE_VARIABLE];
  const inspector: Inspector = createRequire(process.execPath)("node:inspector");
  const saveProfile = descriptor ? startProfile(inspector, Number(descriptor)) : undefined;
  const finish = (): void => {
    saveProfile?.();
    // Node would wait for the debugger to leave, and that would hold up a reload.
    if (isInspected) inspector.close();
  };
  process.on("exit", finish);
  return finish;
}

/** Returns a function that ends the profile and writes it. A session answers at once in its own thread. */
function startProfile({ Session }: Inspector, fd: number): () => void {
  const session = new Session();
  session.connect();
  session.post("Profiler.enable");
  session.post("Profiler.start");
  return () =>
    session.post("Profiler.stop", (isStopped, result) => {
      if (!isStopped) writeFileSync(fd, JSON.stringify(result.profile));
    });
}
