import { createPrivateKey } from "node:crypto";
import { readPublicFile } from "../../processes/parent/index.ts";
import type { Subject } from "./confinement.ts";
import { type Finding, finding } from "./findings.ts";
import { memoryHolds } from "./proc.ts";

const PRIVATE_KEY = /-----BEGIN [A-Z ]*PRIVATE KEY-----([^-]+)-----END [A-Z ]*PRIVATE KEY-----/g;
const DENIALS = ["EACCES", "ENOENT", "EPERM"];
const NEEDLE_BYTES = 24;

/** The forms in which a key would show in memory: its secret number either way round, and that part of its PEM. */
function needlesFor([pem, body = ""]: RegExpExecArray): Buffer[] {
  const secret = Buffer.from(createPrivateKey(pem).export({ format: "jwk" }).d ?? "", "base64url").subarray(
    -NEEDLE_BYTES,
  );
  const offset = Buffer.from(body, "base64").indexOf(secret);
  const text = body.replace(/\s/g, "").slice(Math.ceil(offset / 3) * 4, Math.floor((offset + NEEDLE_BYTES) / 3) * 4);
  // A line may end anywhere in that text, but not in both halves.
  const halves = [text.slice(0, text.length / 2), text.slice(text.length / 2)];
  return [secret, Buffer.from(secret).reverse(), ...halves.map((half) => Buffer.from(half))];
}

export function checkProbe(outcomes: Record<string, string> | Error): Finding {
  return finding("workers", "cannot open a key", () => {
    if (outcomes instanceof Error) throw outcomes;
    const entries = Object.entries(outcomes);
    const opened = entries.filter(([, outcome]) => outcome === "opened").map(([path]) => path);
    if (opened.length > 0) return [false, `a probe opened ${opened.join(", ")}`];
    const odd = entries.find(([, outcome]) => !DENIALS.includes(outcome));
    if (odd || entries.length === 0) throw new Error(odd ? `${odd[0]} gave ${odd[1]}` : "no key is in a file");
    return [true, `a probe was denied ${entries.length === 1 ? "the 1 file" : `all ${entries.length} files`}`];
  });
}

/** The search counts only if it finds a key where one must be, in keymgr. */
export function checkMemories(everyone: readonly Subject[], findKeyFiles: () => string[]): Finding[] {
  let needles: Buffer[] = [];
  const keymgr = everyone.find(({ name }) => name === "keymgr");
  const control = finding("keymgr", "holds the keys", () => {
    needles = findKeyFiles().flatMap((path) =>
      [...readPublicFile({ path, at: "audit" }).matchAll(PRIVATE_KEY)].flatMap(needlesFor),
    );
    if (!keymgr || needles.length === 0) throw new Error(keymgr ? "no key is in a file" : "it is not running");
    if (!memoryHolds(keymgr.pid, needles))
      throw new Error("it has none of the keys in the files; run: redoubt reload --certs");
    return [true, "the search finds them there"];
  });
  const others = everyone
    .filter((subject) => subject !== keymgr)
    .map(({ name, pid }) =>
      finding(name, "no key in memory", () => {
        if (needles.length > 0 && memoryHolds(pid, needles)) return [false, "a private key's secret bytes are there"];
        if (control.outcome !== "pass") throw new Error("the search could not be shown to work");
        return [true, "none found"];
      }),
    );
  return [control, ...others];
}
