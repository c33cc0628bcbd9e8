// The CA that one app, or the workers, trust for the hosts of their secrets.
import { createPrivateKey, generateKeyPairSync, type KeyObject } from "node:crypto";
import { fstatSync, readSync, writeSync } from "node:fs";
import { authorityCertificate, issuedCertificate } from "../../../base/pki/x509.ts";

const NAME = "Redoubt egress";
const DAY = 86_400_000;
/** The CA ends with the processes that trust it, so its dates only have to outlast them, whatever the clock does. */
const VALIDITY = [new Date(DAY), new Date("2099-12-31")] as const;

export class Authority {
  /** As PEM. */
  readonly certificate: string;
  readonly #key: KeyObject;

  /**
   * `memory` is an unnamed file in memory, all zeros at first, which the parent holds unread and gives to each
   * successor of this process. A running app cannot be made to trust another CA, so a successor must have the same one.
   */
  constructor(memory: number) {
    const [key, certificate] = recall(memory) ?? remember(memory, create());
    this.#key = createPrivateKey(key);
    this.certificate = certificate;
  }

  issue(host: string): { key: string; cert: string } {
    const key = newKey();
    const cert = issuedCertificate({ name: host, key }, { name: NAME, key: this.#key }, ...VALIDITY);
    return { key: pemOf(key), cert };
  }
}

type Pair = [key: string, certificate: string];

function newKey(): KeyObject {
  return generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey;
}

function pemOf(key: KeyObject): string {
  return key.export({ type: "pkcs8", format: "pem" }) as string;
}

function create(): Pair {
  const key = newKey();
  return [pemOf(key), authorityCertificate({ name: NAME, key }, ...VALIDITY)];
}

function recall(memory: number): Pair | undefined {
  const bytes = Buffer.alloc(fstatSync(memory).size);
  readSync(memory, bytes, 0, bytes.length, 0);
  return bytes[0] === 0 ? undefined : JSON.parse(bytes.toString("latin1", 0, bytes.indexOf(0)));
}

function remember(memory: number, pair: Pair): Pair {
  writeSync(memory, JSON.stringify(pair), 0);
  return pair;
}
