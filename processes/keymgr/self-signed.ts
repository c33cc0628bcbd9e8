import { generateKeyPairSync, X509Certificate } from "node:crypto";
import { causeOf } from "../../base/errors.ts";
import { contentStampOf } from "../../base/file-stamp.ts";
import { log } from "../../base/log.ts";
import { selfSignedCertificate } from "../../base/pki/x509.ts";
import { jailDirectory } from "../../sandbox/enter.ts";
import { StoreEntry } from "../../settings/queries.ts";
import { type Pair, parsePair, pemOf } from "./pairs.ts";
import { readStored, statsOfStored, writeStored } from "./store.ts";

const DAY = 86_400_000;
/** The longest that Apple's systems trust, less the day of back-dating. */
const LIFETIME = 824 * DAY;
const RENEWAL_MARGIN = 30 * DAY;

/** Kept in memory, so that a reload keeps the pair even if the store cannot be written. */
const made = new Map<string, Pair>();
/** So that a reload parses only the files that have changed. */
const opened = new Map<string, { stamp?: string; pair: Pair }>();

/** The pair for these names that was made before, or else a new one. */
export function selfSignedPair(names: string[], keep: boolean): Pair {
  const directory = `${StoreEntry.selfSigned}/${names[0]?.replace(/[^\w.-]/g, "_")}`;
  const known = made.get(directory) ?? (keep ? storedPair(directory) : undefined);
  if (known && new X509Certificate(known.chain).validToDate.getTime() > Date.now() + RENEWAL_MARGIN) return known;

  const key = known?.key ?? generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey;
  const chain = selfSignedCertificate(key, names, new Date(Date.now() - DAY), new Date(Date.now() + LIFETIME));
  made.set(directory, { chain, key });
  log.info(`made a self-signed certificate for ${names.join(", ")}`);
  try {
    if (keep) {
      writeStored(`${directory}/key.pem`, pemOf(key));
      writeStored(`${directory}/fullchain.pem`, chain);
    }
  } catch (error) {
    log.warn(`cannot keep the certificate in ${jailDirectory()}, so a restart will make another: ${causeOf(error)}`);
  }
  return { chain, key };
}

/** No CA has signed a self-signed pair, so one that cannot be used is simply made again. */
function storedPair(directory: string): Pair | undefined {
  const [chainFile, keyFile] = [`${directory}/fullchain.pem`, `${directory}/key.pem`];
  const stamp = contentStampOf([chainFile, keyFile].map(statsOfStored));
  const known = opened.get(directory);
  if (stamp !== undefined && stamp === known?.stamp) return known.pair;
  try {
    const { chain, key } = parsePair(readStored(chainFile), readStored(keyFile));
    const pair = { chain, key };
    opened.set(directory, { stamp, pair });
    return pair;
  } catch {
    return undefined;
  }
}
