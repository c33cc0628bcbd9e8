// Finds the server name in the first record of a TLS connection (RFC 8446, section 4.1.2; RFC 6066, section 3).

const HANDSHAKE = 22;
const RECORD_HEADER = 5;
/** The record's and the message's headers, the version and the random. */
const FIXED_PART = RECORD_HEADER + 4 + 2 + 32;
const SERVER_NAME = 0;

/** Whether more bytes could tell more. At most 64 KiB are ever wanted. */
export function isIncomplete(bytes: Buffer): boolean {
  if (bytes.length > 0 && bytes[0] !== HANDSHAKE) return false;
  return bytes.length < RECORD_HEADER || bytes.length < RECORD_HEADER + bytes.readUInt16BE(3);
}

/** In lower case. Undefined if there is none, or if this is no ClientHello. */
export function serverNameIn(bytes: Buffer): string | undefined {
  if (bytes[0] !== HANDSHAKE) return undefined;
  try {
    let at = FIXED_PART;
    // The session, the ciphers and the compression methods.
    for (const lengthBytes of [1, 2, 1]) at += lengthBytes + bytes.readUIntBE(at, lengthBytes);
    for (at += 2; bytes.readUInt16BE(at) !== SERVER_NAME; ) at += 4 + bytes.readUInt16BE(at + 2);
    return bytes.toString("latin1", at + 9, at + 9 + bytes.readUInt16BE(at + 7)).toLowerCase();
  } catch {
    // It has read past the end.
    return undefined;
  }
}
