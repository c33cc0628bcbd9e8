// The two extensions of a ClientHello that decide how it is answered. OpenSSL checks them in full afterwards.
import { native } from "../../../../native/index.ts";

const SERVER_NAME = 0;
const APPLICATION_PROTOCOLS = 16;

/** RFC 6066 §3: the list's length, a name's type, its length, the name. */
export function serverNameOf(connection: number): string | undefined {
  return native.pump.helloExtension(connection, SERVER_NAME)?.slice(5).toLowerCase().replace(/\.$/, "");
}

/** RFC 7301 §3.1: the list's length, then each name behind its own. */
export function offeredProtocolsOf(connection: number): string[] {
  const list = native.pump.helloExtension(connection, APPLICATION_PROTOCOLS);
  const protocols: string[] = [];
  for (let offset = 2; list && offset < list.length; ) {
    const end = offset + 1 + list.charCodeAt(offset);
    protocols.push(list.slice(offset + 1, end));
    offset = end;
  }
  return protocols;
}
