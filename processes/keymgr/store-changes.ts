// How the servers that share a store hear of each other's certificates: one small file, which each of them polls.
import { randomUUID } from "node:crypto";
import { writeFileSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { causeOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { StoreEntry } from "../../settings/queries.ts";

const FILE = `${StoreEntry.managed}/.changed`;
const INTERVAL = 2000;

export function announceChange(): void {
  try {
    writeFileSync(FILE, `${randomUUID()}\n`, { mode: 0o600 });
  } catch (error) {
    log.warn(`other servers may take an hour to see the new certificate: cannot write ${FILE}: ${causeOf(error)}`);
  }
}

/** Never ends. It reads off this thread, so that a volume that hangs holds up no signature. */
export async function followChanges(onChange: () => Promise<void>): Promise<never> {
  for (let last = ""; ; ) {
    await sleep(INTERVAL, undefined, { ref: false });
    const now = await readFile(FILE, "latin1").catch(() => last);
    if (now !== last) await onChange();
    last = now;
  }
}
