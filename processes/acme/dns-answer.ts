// Takes apart a name server's answer to an update, as far as its outcome and its TSIG record (RFC 8945 §4.2).

const HEADER = 12;
const TSIG = 250;
const POINTER = 0xc0;
/** The time signed and the fudge. */
const TIMES = 8;

export interface DnsAnswer {
  /** The TSIG record's error if it has one, or else the header's RCODE. */
  code: number;
  /** What keymgr verifies. Unset if the answer is unsigned. */
  signed?: { message: Buffer; variables: Buffer; mac: Buffer };
}

export function parseAnswer(bytes: Buffer): DnsAnswer {
  try {
    return parse(bytes);
  } catch (error) {
    throw new Error("its answer is not DNS", { cause: error });
  }
}

/** Reading past the end throws. */
function parse(bytes: Buffer): DnsAnswer {
  const short = (offset: number): number => bytes.readUInt16BE(offset);
  const afterName = (start: number): number => {
    let at = start;
    while (bytes.readUInt8(at) !== 0 && bytes.readUInt8(at) < POINTER) at += 1 + bytes.readUInt8(at);
    return at + (bytes.readUInt8(at) === 0 ? 1 : 2);
  };
  const code = short(2) & 0xf;
  const additional = short(10);
  if (additional === 0) return { code };

  let at = HEADER;
  for (let zones = short(4); zones > 0; zones--) at = afterName(at) + 4;
  // After a record's name come its type, class, TTL and length.
  for (let before = short(6) + short(8) + additional - 1; before > 0; before--) {
    at = afterName(at) + 10;
    at += short(at - 2);
  }
  if (short(afterName(at)) !== TSIG) return { code };

  const times = afterName(afterName(at) + 10);
  const mac = times + TIMES + 2;
  const originalId = mac + short(mac - 2);
  const message = Buffer.from(bytes.subarray(0, at));
  message.writeUInt16BE(short(originalId), 0);
  message.writeUInt16BE(additional - 1, 10);
  const variables = Buffer.concat([bytes.subarray(times, times + TIMES), bytes.subarray(originalId + 2)]);
  return { code: short(originalId + 2) || code, signed: { message, variables, mac: bytes.subarray(mac, originalId) } };
}
