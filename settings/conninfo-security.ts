// What a conninfo demands of TLS and of authentication.
import type { Keyword, Parameters } from "./conninfo-parameters.ts";

const SSL_MODES = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"] as const;
const CHANNEL_BINDINGS = ["disable", "prefer", "require"] as const;
const TLS_VERSIONS = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"] as const;
const AUTH_METHODS = ["password", "md5", "gss", "sspi", "scram-sha-256", "oauth", "none"] as const;
const CLIENT_CERTIFICATE: Keyword[] = ["sslcert", "sslkey", "sslpassword"];
const NO_KEYS = ", as workers hold no private key";

type TlsVersion = (typeof TLS_VERSIONS)[number];
export type AuthMethod = (typeof AUTH_METHODS)[number];

export interface ConninfoSecurity {
  sslMode: (typeof SSL_MODES)[number];
  /** Unset: the public roots, for verify-full, and otherwise none. */
  rootCertFile?: string;
  /** Whether the handshake starts at once, without asking the server first. */
  isDirectTls: boolean;
  sendsServerName: boolean;
  minTlsVersion: TlsVersion;
  maxTlsVersion: TlsVersion;
  channelBinding: (typeof CHANNEL_BINDINGS)[number];
  /** How the server may authenticate us, and the keyword or variable that says so. Unset: in any way. */
  requiredAuth?: { methods: AuthMethod[]; source: string };
  /** The keyword or variable that names a password file, which is not read. */
  unreadPassfile?: string;
  /** The variables that name a client certificate, which is not sent. */
  unsentCertificate?: string;
}

/** As in libpq, what cannot apply to this connection is passed over. */
export function securityOf(parameters: Parameters, isSocket: boolean, requiresSsl: boolean): ConninfoSecurity {
  const rootCert = parameters.get("sslrootcert");
  const isPublic = rootCert === "system";
  const sslMode = parameters.choice(
    "sslmode",
    SSL_MODES,
    isPublic ? "verify-full" : requiresSsl ? "require" : "prefer",
  );
  const [modeName, rootName] = [parameters.nameOf("sslmode"), parameters.nameOf("sslrootcert")];
  // Anyone can get a certificate from a public CA, so only the name in it proves anything.
  if (isPublic && sslMode !== "verify-full") throw new Error(`${rootName}=system needs sslmode=verify-full`);
  if (sslMode === "verify-ca" && !rootCert) throw new Error(`${modeName}=verify-ca needs sslrootcert=FILE`);

  const mayUseTls = !isSocket && sslMode !== "disable";
  const isDirectTls = parameters.choice("sslnegotiation", ["postgres", "direct"], "postgres") === "direct" && !isSocket;
  if (isDirectTls && SSL_MODES.indexOf(sslMode) < SSL_MODES.indexOf("require")) {
    throw new Error(`${parameters.nameOf("sslnegotiation")}=direct needs sslmode=require, verify-ca or verify-full`);
  }
  if (mayUseTls && (rootCert || sslMode === "verify-full")) {
    parameters.refuse(["sslcrl", "sslcrldir"], ", as revocation is not checked");
  }
  if (isSocket) parameters.refuse(["requirepeer"], "; protect the socket's directory instead");
  parameters.refuse(["sslkeylogfile", "scram_client_key", "scram_server_key"], "");
  parameters.refuse(["oauth_issuer", "oauth_client_id", "oauth_client_secret", "oauth_scope"], "; use a password");
  parameters.choice("gssencmode", ["disable", "prefer"], "disable");

  return {
    sslMode,
    rootCertFile: isPublic || sslMode === "disable" ? undefined : rootCert,
    isDirectTls,
    sendsServerName: parameters.choice("sslsni", ["0", "1"], "1") === "1",
    ...tlsVersionsOf(parameters),
    channelBinding: parameters.choice("channel_binding", CHANNEL_BINDINGS, "prefer"),
    requiredAuth: requiredAuthOf(parameters),
    unreadPassfile: parameters.get("passfile") && parameters.nameOf("passfile"),
    unsentCertificate: unsentCertificateOf(parameters, mayUseTls),
  };
}

/** The variables may be meant for other programs, and a server that needs the certificate refuses us by itself. */
function unsentCertificateOf(parameters: Parameters, mayUseTls: boolean): string | undefined {
  const mode = parameters.choice("sslcertmode", ["disable", "allow", "require"], "allow");
  if (mode === "require") throw new Error(`${parameters.nameOf("sslcertmode")}=require is not supported${NO_KEYS}`);
  parameters.refuse(
    CLIENT_CERTIFICATE.filter((key) => parameters.isWritten(key)),
    NO_KEYS,
  );
  const given = mayUseTls && mode === "allow" ? CLIENT_CERTIFICATE.filter((key) => parameters.get(key)) : [];
  return given.map((key) => parameters.nameOf(key)).join(" and ") || undefined;
}

function tlsVersionsOf(parameters: Parameters): Pick<ConninfoSecurity, "minTlsVersion" | "maxTlsVersion"> {
  const versionOf = (key: Keyword, fallback: TlsVersion): TlsVersion =>
    TLS_VERSIONS.find((version) => version.toLowerCase() === parameters.get(key)?.toLowerCase()) ??
    parameters.choice(key, TLS_VERSIONS, fallback);
  const [min, max] = ["ssl_min_protocol_version", "ssl_max_protocol_version"] as const;
  const [minTlsVersion, maxTlsVersion] = [versionOf(min, "TLSv1.2"), versionOf(max, "TLSv1.3")];
  if (maxTlsVersion < minTlsVersion) throw new Error(`${parameters.nameOf(max)} is below ${parameters.nameOf(min)}`);
  return { minTlsVersion, maxTlsVersion };
}

function requiredAuthOf(parameters: Parameters): ConninfoSecurity["requiredAuth"] {
  const listed = parameters.get("require_auth")?.split(",");
  if (!listed) return undefined;
  const source = parameters.nameOf("require_auth");
  const sign = listed[0]?.startsWith("!") ? "!" : "";
  if (!listed.every((word) => AUTH_METHODS.some((method) => word === sign + method))) {
    throw new Error(`${source} must list some of ${AUTH_METHODS.join(", ")}, with a "!" before all or none of them`);
  }
  return { methods: AUTH_METHODS.filter((method) => listed.includes(sign + method) === (sign === "")), source };
}
