// What the parent and egress say to each other about secrets. No message holds a value.
import * as v from "valibot";
import type { Destination, SecretHost } from "../settings/model.ts";
import { fromParent, nothing } from "./shapes.ts";

export interface SecretsConfig {
  secrets: { name: string; placeholder: string; hosts: readonly SecretHost[] }[];
  headers: string[];
  /** Those that are allowed without the secrets. */
  plainPeers: Destination[];
  /** What hosts are verified against. Unset: the public roots. */
  trusted?: string[];
}

const certificate = v.pipe(v.string(), v.maxLength(4096), v.startsWith("-----BEGIN CERTIFICATE-----"));

export const secretMessages = {
  /** With the memory in which egress keeps its CA. The answer is that CA's certificate. */
  secretsConfig: { body: fromParent<SecretsConfig>(), descriptors: 1, answer: certificate },
  /** With the file, unread. */
  secretFile: { body: fromParent<{ name: string }>(), descriptors: 1, answer: nothing },
};
