import { itemsIn } from "../../base/pki/items.ts";
import { privateKeyFrom } from "../../base/pki/keys.ts";
import { readPublicFile } from "../../processes/parent/index.ts";
import type { Subject } from "./confinement.ts";
import { type Finding, finding } from "./findings.ts";
import { memoryHolds } from "./proc.ts";

const NEEDLE_BYTES = 24;

/** Byte strings to search memory for: part of each key's secret number in both byte orders, and that part of the PEM. */
function needlesFor(file: Buffer): Buffer[] {
  return itemsIn(file).flatMap(({ kind, der }) => {
    const key = kind === "privateKey" ? privateKeyFrom(der()) : undefined;
    if (!key) return [];
    const secret = Buffer.from(key.export({ format: "jwk" }).d ?? "", "base64url").subarray(-NEEDLE_BYTES);
    const offset = der().indexOf(secret);
    const text = der().toString("base64", Math.ceil(offset / 3) * 3, Math.floor((offset + NEEDLE_BYTES) / 3) * 3);
    // A PEM line break can split one half of that text, but not both.
    const halves = [text.slice(0, text.length / 2), text.slice(text.length / 2)];
    const encoded = halves.flatMap(otherEncodingsOf).filter((needle) => file.includes(needle));
    return [secret, Buffer.from(secret).reverse(), ...halves.map((half) => Buffer.from(half)), ...encoded];
  });
}

/** UTF-16 of either byte order, and base64 at each of its three alignments. */
function otherEncodingsOf(text: string): Buffer[] {
  const inBase64 = [0, 1, 2].map((start) => Buffer.from(btoa(text.slice(start, start + 12))));
  return [Buffer.from(text, "utf16le").subarray(0, -1), ...inBase64];
}

/** Searches each process for keys. Keymgr is the control: if none is found there, the search proves nothing. */
export function checkMemories(everyone: readonly Subject[], findKeyFiles: () => string[]): Finding[] {
  let needles: Buffer[] = [];
  const keymgr = everyone.find(({ name }) => name === "keymgr");
  const control = finding("keymgr", "holds the keys", () => {
    needles = findKeyFiles().flatMap((path) =>
      needlesFor(Buffer.from(readPublicFile({ path, at: "audit" }), "latin1")),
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
