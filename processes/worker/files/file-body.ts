import type { FileBody } from "../../../api/file.ts";
import type { Exchange } from "../http/exchange.ts";
import type { HeaderList } from "../http/headers.ts";

export async function sendFileBody(
  exchange: Exchange,
  _status: number,
  _headers: HeaderList,
  _body: FileBody,
): Promise<void> {
  exchange.respond(501);
}
