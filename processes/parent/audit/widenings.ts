// The lines that open more of a sandbox than the paths and the peers that they name.
import { isWithin } from "../../../base/paths.ts";
import type { Widenings } from "../../../ipc/reach.ts";
import { type Policy, reachWithoutEgress } from "../../../sandbox/policy.ts";
import type { SandboxSettings } from "../../../settings/model.ts";
import type { PromiseName } from "../../../settings/promises.ts";

/** `code` are the directories of the application's code, and `shared` one that every program of the host uses. */
export function wideningsOf(
  policy: Policy,
  sandbox: SandboxSettings,
  code: readonly string[],
  shared: string,
): Widenings {
  const pledged = (...names: PromiseName[]): string[] =>
    names.filter((name) => sandbox.promises.includes(name)).map((name) => `pledge ${name}`);
  const allowed = [...new Set(sandbox.rules.filter(({ errno }) => errno === undefined).map(({ syscall }) => syscall))];
  const allowing = (pattern: RegExp): string[] =>
    allowed.filter((syscall) => pattern.test(syscall)).map((syscall) => `seccomp allow ${syscall}`);
  const everything = policy.isLearning ? ["redoubt learn"] : policy.tracing ? ["seccomp_tracing yes"] : [];
  const unheld = !policy.opensNetwork && reachWithoutEgress(policy);

  const broad = policy.paths.flatMap(({ path, access }) => {
    if (access === "rw" && code.some((directory) => isWithin(directory, path)))
      return `${path}, with its code, is writable`;
    return isWithin(shared, path) ? `all of ${path} is open` : [];
  });
  return {
    // Landlock has no say over a file's mode, times or owner.
    files: [...(policy.isLearning ? everything : []), ...broad, ...pledged("fattr", "chown", "dpath")],
    programs: [...everything, ...pledged("exec"), ...allowing(/^execve/)],
    peers: [
      ...everything,
      ...pledged("inet", "dns", "unix"),
      ...allowing(/^(socket|connect|send|bind|listen)/),
      ...(unheld ? [`without outbound_strict yes, ${unheld}`] : []),
    ],
    calls: [...everything, ...pledged("id"), ...allowing(/./)],
  };
}
