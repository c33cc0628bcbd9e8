import { release, userInfo } from "node:os";
import { styleText } from "node:util";
import { messageOf } from "../base/errors.ts";
import { printable } from "../base/printable.ts";
import { installationRoot, manifest } from "../native/installation.ts";
import { requireLibseccomp } from "../native/libseccomp.compat.ts";
import { usableCpus } from "../processes/parent/index.ts";
import { inspectHost } from "../sandbox/host.ts";
import { LANDLOCK_WITH_PORTS, LANDLOCK_WITH_SCOPES } from "../sandbox/landlock.ts";
import { embedded } from "./build/embedded.ts";
import { FEATURES } from "./features.ts";
import { parseFlags, refuseMore } from "./options.ts";
import { printJson } from "./report.ts";
import { table } from "./table.ts";

export const help: string = `Usage: redoubt info [--json]

Shows the runtime, the features, and the sandbox layers that this kernel and this user can enforce.

      --json           print JSON in place of tables`;

interface Layer {
  layer: string;
  available: boolean;
  needs: string;
}

export default function info(args: string[]): number {
  const { flags, rest } = parseFlags(args, { json: { type: "boolean" } });
  refuseMore(rest);
  const facts = {
    redoubt: manifest.version,
    installation: installationRoot,
    ...(embedded?.flavor && { flavor: embedded.flavor }),
    node: process.versions.node,
    openssl: process.versions.openssl,
    linux: release(),
    architecture: process.arch,
    cpus: usableCpus(),
    user: userName(),
    features: FEATURES,
  };
  const sandbox = layers();
  if (flags.json) {
    printJson({ ...facts, sandbox });
    return 0;
  }
  const rows = sandbox.map(({ layer, available, needs }) =>
    available ? [layer, styleText("green", "yes"), ""] : [layer, styleText("yellow", "no"), `needs ${needs}`],
  );
  console.log(table(Object.entries(facts).map(([name, value]) => [name, printable([value].flat().join(" "))])));
  console.log(`\n${table([["SANDBOX LAYER", "AVAILABLE", ""], ...rows])}`);
  return 0;
}

function userName(): string {
  try {
    return userInfo().username;
  } catch {
    return String(process.geteuid?.());
  }
}

function layers(): Layer[] {
  const { canSwitchUser, canChroot, hasSeccomp, isListenerTaken, landlockVersion } = inspectHost();
  const seccomp = { layer: "seccomp", available: hasSeccomp, needs: "Linux 5.7" };
  try {
    requireLibseccomp();
  } catch (error) {
    Object.assign(seccomp, { available: false, needs: `a library: ${messageOf(error)}` });
  }
  return [
    { layer: "user switch", available: canSwitchUser, needs: "root, with SETUID, SETGID and KILL" },
    { layer: "chroot", available: canChroot, needs: "root, with SYS_CHROOT" },
    seccomp,
    {
      layer: "names of denied calls",
      available: hasSeccomp && !isListenerTaken,
      needs: "a seccomp listener that no outer filter has taken",
    },
    { layer: "Landlock for files", available: landlockVersion > 0, needs: "Linux 5.13" },
    { layer: "Landlock for TCP ports", available: landlockVersion >= LANDLOCK_WITH_PORTS, needs: "Linux 6.7" },
    { layer: "Landlock for signals", available: landlockVersion >= LANDLOCK_WITH_SCOPES, needs: "Linux 6.12" },
  ];
}
