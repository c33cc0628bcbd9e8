import { codeDirectoriesOf } from "../sandbox/code-directories.ts";
import { type PathGrant, type Policy, throughEgress } from "../sandbox/policy.ts";
import { packetPairs, socketPairs } from "../sandbox/promises.ts";
import { allow, fromSettings } from "../sandbox/rules.ts";
import { secretsOf } from "../sandbox/secrets.ts";
import { parseConninfo } from "../settings/conninfo.ts";
import type { Settings } from "../settings/model.ts";
import { writableDirectoriesOf } from "../settings/paths.ts";
import { targetsOf, writablePathsOfWorkers } from "../settings/queries.ts";
import { parseUpstreamUrl } from "../settings/upstream-url.ts";
import { withSecrets } from "./secrets.ts";

/** A worker serves the connections that it is given and reads its application. All else needs a directive. */
export function workerPolicy(settings: Settings): Policy {
  const { sandbox, privsep, apps } = settings;
  const readable = [
    ...codeDirectoriesOf(settings),
    ...targetsOf(settings, "filemap").map((target) => target.directory),
    ...(privsep.worker.root ? [privsep.worker.root.path] : []),
  ];
  const policy: Policy = {
    // openat2 hides its flags from seccomp; Landlock still keeps it from writing.
    rules: [
      ...sandbox.rules.map(fromSettings),
      ...allow("accept4 openat2"),
      ...(apps.length > 0 ? socketPairs : packetPairs),
    ],
    promises: ["stdio", "rpath", ...sandbox.promises],
    paths: [
      ...readable.map((path): PathGrant => ({ path, access: "r" })),
      ...writablePathsOfWorkers(settings).map((path): PathGrant => ({ path, access: "rw" })),
      ...sandbox.unveiled.filter(({ access }) => access !== "rw").map(({ path, access }) => ({ path, access })),
    ],
    writableByChildren: writableDirectoriesOf(settings),
    secrets: secretsOf(settings),
    hidden: apps.flatMap(({ environmentFiles }) => environmentFiles.map(({ path }) => path)),
    destinations: [
      ...targetsOf(settings, "proxy").flatMap(({ upstreams }) => upstreams.map((url) => parseUpstreamUrl(url).peer)),
      ...settings.pgsql.databases.map(({ conninfo }) => parseConninfo(conninfo).peer),
      ...settings.outbound.destinations,
    ],
    tracing: sandbox.tracing,
    dumpable: true,
  };
  // Only egress can tell `learn` which hosts are used.
  const isHeld = settings.outbound.isStrict || settings.isLearning;
  return withSecrets(isHeld ? throughEgress(policy) : policy, settings.secrets, settings);
}
