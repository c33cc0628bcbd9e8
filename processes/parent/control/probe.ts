import { keyFilesIn, secretsOf } from "../../../sandbox/secrets.ts";
import { Child } from "../child.ts";
import type { Generation } from "../generation.ts";

const TIMEOUT = 30_000;

/** Starts a process with the same file grants as a running worker, which tries to open each key. */
export async function probeKeys(generation: Generation | undefined): Promise<Record<string, string>> {
  const model = generation?.workers[0]?.child;
  if (!generation || !model) throw new Error("no worker is running");
  const paths = keyFilesIn(secretsOf(generation.settings));
  const child = new Child(
    "probe",
    { entry: "processes/worker/probe.js", environment: {} },
    model.plan,
    {},
    model.grants,
  );
  try {
    const outcomes = await child.start(TIMEOUT, () => child.channel.ask("probe", { paths }));
    return Object.fromEntries(paths.map((path, index) => [path, outcomes[index] ?? "failed"]));
  } finally {
    child.kill();
    await child.ended;
  }
}
