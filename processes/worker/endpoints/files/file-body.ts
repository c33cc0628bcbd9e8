import type { FileBody } from "../../../../api/file.ts";
import type { Exchange } from "../../core/exchange.ts";
import { findHeader, type HeaderList } from "../../core/headers.ts";
import { anywhere, folderAt } from "./folders.ts";
import { lookUp } from "./lookup.ts";
import { mediaTypeOf, UNKNOWN_TYPE } from "./media-types.ts";
import { refuse } from "./refusals.ts";
import { serve } from "./serve.ts";

/** Sends what a handler made with `file`. There is a promise only if something has to be waited for. */
export function sendFileBody(
  exchange: Exchange,
  status: number,
  own: HeaderList,
  { path, root, downloadName }: FileBody,
): Promise<void> | undefined {
  const folder = root === undefined ? anywhere : folderAt(root);
  const name = root === undefined ? path : path.replace(/^\/+/, "");
  const content = lookUp(folder, name);
  if (typeof content === "number") return void refuse(exchange, content);

  const type = findHeader(own, "content-type") ?? mediaTypeOf(name) ?? UNKNOWN_TYPE;
  const headers = own.filter((_, index) => own[index - (index % 2)] !== "content-type");
  if (downloadName !== undefined && findHeader(own, "content-disposition") === undefined) {
    headers.push("content-disposition", attachment(downloadName));
  }
  return serve(exchange, { content, type, origin: { folder, name }, status, headers });
}

/** RFC 6266: a plain name for every client, and the exact one for those that read it. */
function attachment(name: string): string {
  // Bidirectional control characters could disguise the name's extension.
  const exact = name.toWellFormed().replace(/[\p{Cc}\p{Bidi_Control}/\\]/gu, "_");
  const plain = exact.replace(/[^ -~]|["%]/gu, "_");
  if (plain === exact) return `attachment; filename="${plain}"`;
  const encoded = encodeURIComponent(exact).replace(/['()*]/g, (mark) => `%${mark.charCodeAt(0).toString(16)}`);
  return `attachment; filename="${plain}"; filename*=UTF-8''${encoded}`;
}
