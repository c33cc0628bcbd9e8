import type { ReplyHeaders } from "../../../../api/reply.ts";
import { appendHeader, CLOSE, type HeaderList } from "../../core/headers.ts";

/** Headers as an application gives them. */
export type HeaderEntries = readonly (readonly [name: string, value: ReplyHeaders[string]])[];

/** Throws on a name or a value that could split a header. */
export function headerList(entries: HeaderEntries): HeaderList {
  const list: string[] = [];
  for (const [name, values] of entries) {
    for (const value of [values ?? []].flat()) appendHeader(list, name, String(value));
    if (name.toLowerCase() === "connection" && /^close$/i.test(String(values))) list.push(...CLOSE);
  }
  return list;
}

export function declaredLengthOf(entries: HeaderEntries): number | undefined {
  const value = entries.find(([name]) => name.toLowerCase() === "content-length")?.[1] ?? undefined;
  if (value === undefined) return undefined;
  if (!/^\d{1,15}$/.test(String(value))) throw new TypeError(`content-length must be a number of bytes, not ${value}`);
  return Number(value);
}
