// Judges what the server's probes could reach.
import type { Area, Reach, Trial } from "../../ipc/reach.ts";
import { REACHED } from "../../sandbox/attempts.ts";
import { type Finding, finding, type Verdict } from "./findings.ts";

/** Any other error does not show that the sandbox was in the way. */
const DENIALS = ["EACCES", "ENOENT", "EPERM", "EROFS"];
const CREDENTIAL = /KEY|SECRET|TOKEN|PASSW|CREDENTIAL|DATABASE_URL/i;
const MAX_NAMED = 8;

const VERBS: Record<Trial["action"], string> = {
  read: "opened",
  write: "wrote in",
  run: "ran",
  connect: "connected to",
  query: "sent a datagram to",
  borrow: "borrowed",
};

export function checkReach(reach: Reach): Finding[] {
  const { name, failure, trials, widenings, peers, variables, secrets } = reach;
  if (failure) return [{ process: name, check: "reach", outcome: "unknown", detail: failure }];
  const inArea = (area: Area): Trial[] => trials.filter((trial) => trial.area === area);
  const check = (label: string, area: Area, lines: string[], describe: (tried: Trial[]) => string): Finding[] =>
    inArea(area).length > 0 ? [finding(name, label, () => judge(inArea(area), lines, describe))] : [];
  const placeholders = secrets.map((secret) => secret.name);
  const credentials = variables.filter((variable) => CREDENTIAL.test(variable) && !placeholders.includes(variable));

  return [
    ...check("cannot open a key", "keys", [], ({ length }) =>
      length === 1 ? "a probe was denied the 1 file" : `a probe was denied all ${length} files`,
    ),
    ...check("file lender", "lender", [], (tried) => {
      if (reached(tried, "borrow").length === 0) throw new Error("it lends nothing, so a refusal proves nothing");
      return `it lends code, and refused ${tried.length - 1} other files`;
    }),
    ...check(
      "files",
      "files",
      widenings.files,
      (tried) => `reads ${listOf(reached(tried, "read"))}; writes ${listOf(reached(tried, "write"))}`,
    ),
    ...check("programs", "programs", widenings.programs, () => (name === "workers" ? "none" : "only Node")),
    ...check("peers", "peers", widenings.peers, () => listOf(peers)),
    ...check("variables", "variables", [], () => {
      const named = credentials.length > 0 ? `, with ${listOf(credentials)}` : "";
      const kept = placeholders.length > 0 ? `; placeholders for ${listOf(placeholders)}` : "";
      return `${variables.length} of its own${named}${kept}; no other process's`;
    }),
    finding(name, "system calls", () =>
      widenings.calls.length > 0 ? ["widened", widenings.calls.join("; ")] : [true, "only the built-in list"],
    ),
  ];
}

/** Whatever was reached without a line that explains it is a failure. */
function judge(trials: Trial[], widenings: string[], describe: (tried: Trial[]) => string): Verdict {
  const forbidden = trials.filter(({ isGranted }) => !isGranted);
  const breaches = new Set(forbidden.filter(({ outcome }) => outcome === REACHED).map(labelOf));
  const evidence = breaches.size > 0 ? [`a probe ${listOf([...breaches])}`] : [];
  if (widenings.length > 0) return ["widened", [...widenings, ...evidence].join("; ")];
  if (evidence[0]) return [false, evidence[0]];
  const odd = forbidden.find(({ outcome }) => !DENIALS.includes(outcome));
  if (odd) throw new Error(`${odd.target} gave ${odd.outcome}`);
  return [true, describe(trials)];
}

function reached(trials: Trial[], action: Trial["action"]): string[] {
  return trials.filter((trial) => trial.action === action && trial.outcome === REACHED).map(({ target }) => target);
}

function labelOf({ action, target, port }: Trial): string {
  return `${VERBS[action]} ${target.replace(/^\0/, "@")}${port ? `:${port}` : ""}`;
}

function listOf(names: readonly string[]): string {
  const more = names.length > MAX_NAMED ? ` and ${names.length - MAX_NAMED} more` : "";
  return names.slice(0, MAX_NAMED).join(", ") + more || "none";
}
