// Searches each process for the values of secrets. Their egress is the control: it must hold them, and no other may.
import { readFileSync } from "node:fs";
import type { Reach } from "../../ipc/reach.ts";
import { decodeText } from "../../settings/encoding.ts";
import type { Subject } from "./confinement.ts";
import { type Finding, finding } from "./findings.ts";
import { descendantsOf, memoryHolds } from "./proc.ts";

/** A shorter value would turn up in any process by chance. */
const LEAST_LENGTH = 12;

interface Value {
  name: string;
  /** As V8 keeps a string, in one byte or two to a character. */
  needles: Buffer[];
  holders: Subject[];
}

export function checkSecrets(everyone: readonly Subject[], reaches: readonly Reach[]): Finding[] {
  const values = new Map<string, Value>();
  const controls = reaches
    .filter(({ secrets }) => secrets.length > 0)
    .map(({ name: owner, secrets }) => {
      const egress = owner.replace(/^(workers|app)/, "egress");
      // One that drains is still there after a reload.
      const holders = everyone.filter((each) => each.name === egress);
      return finding(egress, "holds the secrets", () => {
        for (const { name, path } of secrets) {
          const text = decodeText(readFileSync(path)).trim();
          if (text.length < LEAST_LENGTH) throw new Error(`${name} is too short to search for`);
          const needles = [Buffer.from(text, "latin1"), Buffer.from(text, "utf16le")];
          const value = values.getOrInsert(text, { name, needles, holders: [] });
          value.holders.push(...holders);
          if (!holders.some(({ pid }) => memoryHolds(pid, needles)))
            throw new Error(`no egress has the ${name} that is in its file; run: redoubt reload --certs`);
        }
        return [true, "the search finds them there"];
      });
    });
  if (controls.length === 0) return [];

  const others = everyone.flatMap((subject) => {
    const foreign = [...values.values()].filter(({ holders }) => !holders.includes(subject));
    if (foreign.length === 0 && subject.name.startsWith("egress")) return [];
    return finding(subject.name, "no secret in memory", () => {
      const pids = subject.name === "parent" ? [subject.pid] : [subject.pid, ...descendantsOf(subject.pid)];
      const found = foreign.find(({ needles }) => pids.some((pid) => memoryHolds(pid, needles)));
      if (found) return [false, `the value of ${found.name} is there`];
      if (controls.some(({ outcome }) => outcome !== "pass")) throw new Error("the search could not be shown to work");
      return [true, "none found"];
    });
  });
  return [...controls, ...others];
}
