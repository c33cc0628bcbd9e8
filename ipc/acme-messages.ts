// The messages with which certificates are ordered.
import * as v from "valibot";
import type { AcmeSettings } from "../settings/model.ts";
import { certificate, count, fromParent, nothing } from "./shapes.ts";

export const CHALLENGE_TOKEN = /^[\w-]{1,512}$/;
/** Safe as the name of a directory. */
export const HOST_NAME = /^[a-z\d][a-z\d.-]{0,252}$/;

const base64 = v.string();

/** What certificates are ordered for, and how. */
export interface AcmeConfig {
  names: string[];
  settings: AcmeSettings;
  /** The certificates in `acme_ca`. */
  trusted?: string[];
  /** By name: the record that is updated in place of its own. */
  dnsAliases: Record<string, string>;
}

/** Where the ordering of one name's certificate stands. Keymgr stores it as it is, so this is a file format too. */
export const renewalState = v.object({
  version: v.literal(1),
  /** The provider that the stored certificate came from. */
  issuer: v.optional(v.string()),
  /** A digest of the settings and the certificate. The fields below hold only while it is unchanged. */
  basis: v.string(),
  /** The URL of an unfinished order. */
  order: v.optional(v.string()),
  /** In a row. */
  failures: count,
  lastFailure: v.optional(v.string()),
  /** Nothing is ordered before this time. */
  notBefore: v.optional(v.pipe(v.string(), v.isoTimestamp())),
});
export type RenewalState = v.InferOutput<typeof renewalState>;

const named = v.object({ name: v.string() });

export const acmeMessages = {
  // Acme to the parent.
  renewalState: { body: v.object({ name: v.string(), state: v.pipe(v.string(), v.maxLength(4096)) }) },

  // The parent to keymgr.
  acmeLink: { body: fromParent<{ link: number }>(), descriptors: 1 },
  /** Answered with nothing if the name has no certificate yet. */
  loadManaged: { body: named, answer: v.optional(certificate) },
  /** With the file that holds the secret; its name is for messages. */
  loadExternalAccount: { body: fromParent<{ keyId: string; file: string }>(), answer: nothing, descriptors: 1 },
  /** With the file that holds the TSIG key. */
  loadDnsKey: { body: fromParent<{ file: string }>(), answer: nothing, descriptors: 1 },

  // The parent to keymgr and to the acme process, which also gets a keymgrLink.
  acmeConfig: { body: fromParent<AcmeConfig>() },

  // Keymgr to the parent and to the acme process.
  /** The store has a new certificate for the name, from this server or another. */
  issued: { body: named },

  // A worker to keymgr. Each is answered with nothing unless such a challenge is pending.
  challengeCertificate: {
    body: v.object({ name: v.pipe(v.string(), v.regex(HOST_NAME)) }),
    answer: v.optional(certificate),
  },
  challengeResponse: { body: v.object({ token: v.string() }), answer: v.optional(v.string()) },

  // The acme process to keymgr.
  readRenewal: { body: named, answer: v.object({ chain: v.optional(v.string()), state: v.optional(renewalState) }) },
  /** Answered with false while another server orders the name. Ordering, and every change to the store, needs it. */
  lockOrder: { body: named, answer: v.boolean() },
  unlockOrder: { body: named, answer: nothing },
  /** Answered with false, and not saved, if the lock has passed to another server. */
  saveRenewal: { body: v.object({ name: v.string(), state: renewalState }), answer: v.boolean() },
  /** Stores the keys that an order needs. Answered with the certificate request, in base64url. */
  prepareOrder: { body: named, answer: v.string() },
  /** Without an account's URL, the request carries the account's key. Answered with the JWS. */
  signRequest: {
    body: v.object({
      url: v.string(),
      nonce: v.string(),
      account: v.optional(v.string()),
      payload: v.optional(v.unknown()),
    }),
    answer: v.object({ protected: v.string(), payload: v.string(), signature: v.string() }),
  },
  /** Stores the name's pending challenge, or without a token ends it. A dns-01 one that ends leaves a record to remove. */
  proveControl: {
    body: v.object({ name: v.string(), token: v.optional(v.string()) }),
    answer: v.object({ staleDnsToken: v.optional(v.string()) }),
  },
  /** Answered with the whole update, its MAC, and the value of the TXT record. */
  signDnsUpdate: {
    body: v.object({ name: v.string(), token: v.string(), zone: v.string(), action: v.picklist(["add", "remove"]) }),
    answer: v.object({ message: base64, mac: base64, value: v.string() }),
  },
  /** With the parts of an answer that RFC 8945 §4.3 names. */
  verifyDnsAnswer: {
    body: v.object({ requestMac: base64, message: base64, variables: base64, mac: base64 }),
    answer: v.boolean(),
  },
  /** Answered with a refusal if the chain is unfit. Fails if it is fit but cannot be stored. */
  storeChain: {
    body: v.object({ name: v.string(), chain: v.string() }),
    answer: v.object({ refusal: v.optional(v.string()) }),
  },
};
