// The only requests that keymgr signs for the acme process. What a URL is for is known only from the CA's
// directory, which comes through that process, so requests are told apart by their payloads. None of these
// can pass for a key change, a revocation, a deactivation or a pre-authorization.
import * as v from "valibot";
import type { AcmeConfig } from "../../ipc/acme-messages.ts";
import type { Body } from "../../ipc/messages.ts";

type Kind = "lookUp" | "register" | "updateContact" | "order" | "answerChallenge" | "finalize" | "fetch";

export interface Approval {
  kind: Kind;
  /** Made anew from the fields that were checked. */
  payload?: object;
}

const BASE64URL = /^[\w-]+$/;
const WITHOUT_ACCOUNT: readonly Kind[] = ["lookUp", "register"];

function payloadsFor(
  { names, settings }: AcmeConfig,
  certificateRequests: string[],
): Record<Kind, v.GenericSchema<unknown, object | undefined>> {
  const contact = v.strictTuple(settings.email ? [v.literal(`mailto:${settings.email}`)] : []);
  return {
    lookUp: v.strictObject({
      onlyReturnExisting: v.literal(true),
      externalAccountBinding: v.optional(settings.externalAccount ? v.literal(true) : v.never()),
    }),
    register: v.strictObject({ termsOfServiceAgreed: v.literal(true), contact: v.optional(contact) }),
    updateContact: v.strictObject({ contact }),
    order: v.strictObject({
      identifiers: v.strictTuple([v.strictObject({ type: v.literal("dns"), value: v.picklist(names) })]),
      profile: settings.profile ? v.literal(settings.profile) : v.optional(v.never()),
      replaces: v.optional(v.pipe(v.string(), v.regex(/^[\w-]+\.[\w-]+$/))),
    }),
    answerChallenge: v.strictObject({}),
    finalize: v.strictObject({ csr: v.picklist(certificateRequests) }),
    fetch: v.undefined(),
  };
}

/** Throws with what is wrong, unless the request is one that ordering the configured names needs. */
export function approveRequest(
  { url, nonce, account, payload }: Body<"signRequest">,
  acmeConfig: AcmeConfig,
  certificateRequests: string[],
): Approval {
  const { provider } = acmeConfig.settings;
  if (![url, account ?? url].every((each) => isOnServerOf(provider, each))) {
    throw new Error(`a request for another server than ${new URL(provider).origin}`);
  }
  if (!BASE64URL.test(nonce)) throw new Error("a request with a malformed nonce");
  const payloads = payloadsFor(acmeConfig, certificateRequests);
  const kind = (Object.keys(payloads) as Kind[]).find((each) => v.is(payloads[each], payload));
  if (!kind || WITHOUT_ACCOUNT.includes(kind) !== (account === undefined)) {
    throw new Error("a request that is no step in ordering a configured name with keymgr's own key");
  }
  return { kind, payload: v.parse(payloads[kind], payload) };
}

/** Compares the text, because parsers disagree about where an odd URL leads. */
function isOnServerOf(provider: string, url: string): boolean {
  const { origin, port, protocol } = new URL(provider);
  return url.startsWith(`${origin}/`) || (!port && protocol === "https:" && url.startsWith(`${origin}:443/`));
}
