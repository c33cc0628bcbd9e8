// The only two things that keymgr signs for a worker. Neither can be mistaken for a certificate, a
// certificate request or an ACME request.

const DIGESTS = ["sha256", "sha384", "sha512"];

/** RFC 8446 §4.4.3: this, then the hash of the transcript. */
const CERTIFICATE_VERIFY = Buffer.from(`${" ".repeat(64)}TLS 1.3, server CertificateVerify\0`);
const TRANSCRIPT_HASH_LENGTHS = [32, 48];

/** RFC 8422 §5.4: two randoms, the curve type, the curve, the point's length, the point. */
const RANDOMS = 64;
const NAMED_CURVE = 3;
const UNCOMPRESSED = 4;
const CURVES = new Map([
  [23, { length: 65, tagged: true }],
  [24, { length: 97, tagged: true }],
  [25, { length: 133, tagged: true }],
  [29, { length: 32, tagged: false }],
  [30, { length: 56, tagged: false }],
]);

const DER_SEQUENCE = 0x30;
const DER_INTEGER = 0x02;
const DER_VERSION = 0xa0;

/** Node's name for a digest that OpenSSL names, if handshakes may be signed with it. */
export function handshakeDigest(name: string): string | undefined {
  const digest = name.toLowerCase().replace("sha2-", "sha");
  return DIGESTS.includes(digest) ? digest : undefined;
}

export function isCertificateVerify(message: Buffer): boolean {
  return (
    TRANSCRIPT_HASH_LENGTHS.includes(message.length - CERTIFICATE_VERIFY.length) &&
    message.subarray(0, CERTIFICATE_VERIFY.length).equals(CERTIFICATE_VERIFY)
  );
}

export function isServerKeyExchange(message: Buffer): boolean {
  if (message.length <= RANDOMS + 4 || message[RANDOMS] !== NAMED_CURVE) return false;
  const curve = CURVES.get(message.readUInt16BE(RANDOMS + 1));
  const point = message.subarray(RANDOMS + 4);
  if (message[RANDOMS + 3] !== curve?.length || point.length !== curve?.length) return false;
  return (!curve.tagged || point[0] === UNCOMPRESSED) && !opensLikeX509(message);
}

/**
 * The sender picks the randoms and the point, which leaves room to hide a certificate request in a key
 * exchange. What X.509 signs is one SEQUENCE of the whole length that opens with a version or a serial
 * number. About one honest TLS 1.2 handshake in 200 million looks like that.
 */
function opensLikeX509(message: Buffer): boolean {
  // A length takes one byte, or a count and that many bytes; lenient parsers take padded ones too.
  const first = message[1] as number;
  const count = first > 0x80 && first <= 0x84 ? first - 0x80 : 0;
  const content = message.subarray(2 + count);
  const length = count > 0 ? message.readUIntBE(2, count) : first;
  if (message[0] !== DER_SEQUENCE || length !== content.length) return false;
  return (
    (content[0] === DER_INTEGER && (content[1] as number) <= 21) || (content[0] === DER_VERSION && content[1] === 3)
  );
}
