// The server says what each process is meant to be, and runs the probes. Which processes exist, and how they are
// confined, is read from the kernel.

import { styleText } from "node:util";
import { messageOf } from "../base/errors.ts";
import { printable } from "../base/printable.ts";
import { keyFilesIn } from "../sandbox/secrets.ts";
import { checkConfinement, type Subject } from "./audit/confinement.ts";
import type { Finding } from "./audit/findings.ts";
import { checkMemories } from "./audit/keys.ts";
import { childrenOf } from "./audit/proc.ts";
import { checkReach } from "./audit/reach.ts";
import { checkSecrets } from "./audit/secrets.ts";
import { findServer, SERVER_HELP, serverFlags } from "./control-client.ts";
import { parseFlags, refuseMore } from "./options.ts";
import { printJson } from "./report.ts";
import { table } from "./table.ts";

const LABELS = {
  pass: ["green", "pass"],
  fail: ["red", "FAIL"],
  widened: ["yellow", "WIDENED"],
  unknown: ["yellow", "NOT CHECKED"],
} as const;

export const help: string = `Usage: redoubt audit [OPTION...]

Checks, from the kernel's view, that a running server's processes are confined and hold no key or
secret. Probes try what the workers and each app can reach: files, programs, peers and variables.
The exit status is 1 if a check fails or cannot be made, or if a line has widened a sandbox.

${SERVER_HELP}
      --json           print JSON in place of a table`;

export default async function audit(args: string[]): Promise<number> {
  const { flags, rest } = parseFlags(args, { ...serverFlags, json: { type: "boolean" } });
  refuseMore(rest);
  const { status, ask } = await findServer(flags);
  const parent: Subject = { name: "parent", pid: status.pid };
  const claimed = status.processes.filter(({ pid }) => pid !== parent.pid);
  // A process that the server lists and the kernel does not show stays in the report, as not checked.
  const unclaimed = childrenOf(parent.pid).filter((pid) => !claimed.some((child) => child.pid === pid));
  const children = [...claimed, ...unclaimed.map((pid) => ({ name: `unknown (pid ${pid})`, pid }))];
  const everyone = [parent, ...children];

  const findings = children.flatMap((child) => checkConfinement(child, parent.pid, everyone));
  if (status.certificates.length > 0) findings.push(...checkMemories(everyone, () => keyFilesIn(status.secrets)));
  findings.push(
    ...(await ask("reach").then(
      (reaches) => [...checkSecrets(everyone, reaches), ...reaches.flatMap(checkReach)],
      (error): Finding[] => [{ process: "workers", check: "reach", outcome: "unknown", detail: messageOf(error) }],
    )),
  );
  const failures = findings.filter(({ outcome }) => outcome !== "pass").length;
  if (flags.json) printJson(findings);
  else console.log(asTable(findings, failures));
  return failures === 0 ? 0 : 1;
}

function asTable(findings: readonly Finding[], failures: number): string {
  const rows = [...Map.groupBy(findings, ({ process }) => process).values()]
    .flat()
    .map(({ process, check, outcome, detail }) => {
      const [colour, label] = LABELS[outcome];
      return [printable(process), check, styleText(colour, label), printable(detail)];
    });
  const summary =
    failures === 0 ? `all ${findings.length} checks pass` : `${failures} of ${findings.length} checks do not pass`;
  return `${table([["PROCESS", "CHECK", "RESULT", "DETAIL"], ...rows])}\n\n${summary}`;
}
