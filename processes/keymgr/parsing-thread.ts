// The thread that shares the parsing of thousands of pairs. It answers each message, in order.
import { parentPort } from "node:worker_threads";
import { type OperatorPair, parseOperatorPair } from "./operator-pairs.ts";
import type { NamedBytes } from "./pairs.ts";

/** A Buffer arrives as a Uint8Array. */
const restored = ({ name, bytes }: NamedBytes): NamedBytes => ({ name, bytes: Buffer.from(bytes) });

/** Undefined for a faulty pair. The main thread parses that again, for the error. */
function parse(cert: NamedBytes, key: NamedBytes): OperatorPair | undefined {
  try {
    return parseOperatorPair(restored(cert), restored(key));
  } catch {
    return undefined;
  }
}

parentPort?.on("message", ([cert, key]: [NamedBytes, NamedBytes]) => parentPort?.postMessage(parse(cert, key)));
