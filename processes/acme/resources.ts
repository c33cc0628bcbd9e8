// What the CA sends (RFC 8555 §7.1, RFC 9773 §4.2), as far as it is used.
import * as v from "valibot";

const text = v.optional(v.string());

export const problem = v.object({
  type: text,
  detail: text,
  subproblems: v.optional(v.array(v.object({ type: text, detail: text }))),
});
export type ProblemDocument = v.InferOutput<typeof problem>;

export const directory = v.object({
  newNonce: v.string(),
  newAccount: v.string(),
  newOrder: v.string(),
  renewalInfo: text,
  meta: v.nullish(v.object({ profiles: v.nullish(v.record(v.string(), v.unknown())) })),
});
export type Directory = v.InferOutput<typeof directory>;

export const account = v.object({ contact: v.nullish(v.array(v.string())) });

export const order = v.object({
  status: v.string(),
  authorizations: v.nullish(v.array(v.string()), []),
  finalize: v.string(),
  certificate: v.nullish(v.string()),
  error: v.nullish(problem),
});
export type Order = v.InferOutput<typeof order>;

export const authorization = v.object({
  status: v.string(),
  challenges: v.nullish(
    v.array(v.object({ type: v.string(), url: v.string(), status: text, token: text, error: v.nullish(problem) })),
    [],
  ),
});
export type Authorization = v.InferOutput<typeof authorization>;

const moment = v.pipe(v.string(), v.transform(Date.parse), v.finite());

export const renewalInfo = v.object({
  suggestedWindow: v.pipe(
    v.object({ start: moment, end: moment }),
    v.check(({ start, end }) => start < end, "the window ends before it starts"),
  ),
});
export type RenewalWindow = v.InferOutput<typeof renewalInfo>["suggestedWindow"];

export function parse<S extends v.GenericSchema>(schema: S, data: unknown, what: string): v.InferOutput<S> {
  const result = v.safeParse(schema, data, { abortEarly: true });
  if (result.success) return result.output;
  const [issue] = result.issues;
  throw new Error(
    `the CA sent a malformed ${what}: ${v.getDotPath(issue) ?? "it is not a JSON object"}${issue.path ? `: ${issue.message}` : ""}`,
  );
}
