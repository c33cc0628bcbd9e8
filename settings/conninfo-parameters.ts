// The keywords and environment variables of libpq, up to PostgreSQL 18. No error quotes a value: it may be a password.
import { suggestion } from "./errors.ts";

/** Each keyword, with the environment variable that gives its default. */
const VARIABLES = {
  host: "PGHOST",
  hostaddr: "PGHOSTADDR",
  port: "PGPORT",
  dbname: "PGDATABASE",
  user: "PGUSER",
  password: "PGPASSWORD",
  passfile: "PGPASSFILE",
  require_auth: "PGREQUIREAUTH",
  channel_binding: "PGCHANNELBINDING",
  connect_timeout: "PGCONNECT_TIMEOUT",
  // PGCLIENTENCODING is left to other programs: text arrives as strings, whatever encoding it travels in.
  client_encoding: undefined,
  options: "PGOPTIONS",
  application_name: "PGAPPNAME",
  fallback_application_name: undefined,
  keepalives: undefined,
  keepalives_idle: undefined,
  keepalives_interval: undefined,
  keepalives_count: undefined,
  tcp_user_timeout: undefined,
  replication: undefined,
  sslmode: "PGSSLMODE",
  sslnegotiation: "PGSSLNEGOTIATION",
  sslcert: "PGSSLCERT",
  sslkey: "PGSSLKEY",
  sslkeylogfile: undefined,
  sslpassword: undefined,
  sslcertmode: "PGSSLCERTMODE",
  sslrootcert: "PGSSLROOTCERT",
  sslcrl: "PGSSLCRL",
  sslcrldir: "PGSSLCRLDIR",
  sslsni: "PGSSLSNI",
  requirepeer: "PGREQUIREPEER",
  ssl_min_protocol_version: "PGSSLMINPROTOCOLVERSION",
  ssl_max_protocol_version: "PGSSLMAXPROTOCOLVERSION",
  min_protocol_version: "PGMINPROTOCOLVERSION",
  max_protocol_version: "PGMAXPROTOCOLVERSION",
  gssencmode: "PGGSSENCMODE",
  scram_client_key: undefined,
  scram_server_key: undefined,
  service: "PGSERVICE",
  target_session_attrs: "PGTARGETSESSIONATTRS",
  load_balance_hosts: "PGLOADBALANCEHOSTS",
  oauth_issuer: undefined,
  oauth_client_id: undefined,
  oauth_client_secret: undefined,
  oauth_scope: undefined,
  // These change nothing. Servers no longer compress, and one that asks for GSSAPI is refused.
  sslcompression: "PGSSLCOMPRESSION",
  krbsrvname: "PGKRBSRVNAME",
  gsslib: "PGGSSLIB",
  gssdelegation: "PGGSSDELEGATION",
};
export type Keyword = keyof typeof VARIABLES;

/** What a conninfo says, and what the environment says where it is silent. */
export class Parameters {
  readonly #written = new Map<Keyword, string>();
  readonly #environment: NodeJS.ProcessEnv;

  constructor(pairs: string[][], environment: NodeJS.ProcessEnv) {
    this.#environment = environment;
    for (const [key = "", value = ""] of pairs) {
      if (key === "ssl" || key === "requiressl") this.#writeSslMode(key, value);
      else this.#written.set(known(key), value);
    }
    for (const [key, value] of this.#written) if (value.includes("\0")) throw new Error(`${key} holds a NUL`);
  }

  /** An empty value counts as none. */
  get(key: Keyword): string | undefined {
    return (this.#written.get(key) ?? this.#environment[VARIABLES[key] ?? ""]) || undefined;
  }

  isWritten(key: Keyword): boolean {
    return Boolean(this.#written.get(key));
  }

  /** The keyword or the variable, whichever gave the value. */
  nameOf(key: Keyword): string {
    return this.#written.has(key) || !this.get(key) ? key : (VARIABLES[key] as string);
  }

  choice<const T extends string>(key: Keyword, choices: readonly T[], fallback: T): T {
    const chosen = choices.find((candidate) => candidate === (this.get(key) ?? fallback));
    if (!chosen) throw new Error(`${this.nameOf(key)} must be one of ${choices.join(", ")}`);
    return chosen;
  }

  integer(key: Keyword, min: number, max: number, fallback: number): number {
    const text = this.get(key) ?? String(fallback);
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new Error(`${this.nameOf(key)} must be a whole number from ${min} to ${max}`);
  }

  /** Throws if one of these has a value that is not `harmless`. Ignoring it could drop a protection. */
  refuse(keys: readonly Keyword[], reason: string, harmless: RegExp = /^$/): void {
    const key = keys.find((each) => this.get(each) && !harmless.test(this.get(each) as string));
    if (key) throw new Error(`${this.nameOf(key)} is not supported${reason}`);
  }

  /** JDBC's and an older libpq's ways to ask for TLS. Neither weakens an sslmode that is written too. */
  #writeSslMode(key: string, value: string): void {
    const isRequired = value === "1" || value === "true";
    if (!isRequired && (key === "ssl" || value !== "0")) {
      throw new Error(`${key} must be ${key === "ssl" ? "true" : "0 or 1"}; for anything else, write sslmode`);
    }
    if (/^(require|verify-)/.test(this.#written.get("sslmode") ?? "")) return;
    this.#written.set("sslmode", isRequired ? "require" : "prefer");
  }
}

function known(key: string): Keyword {
  if (Object.hasOwn(VARIABLES, key)) return key as Keyword;
  const hint = suggestion(key, Object.keys(VARIABLES));
  throw new Error(
    `a parameter is unknown${hint || "; there is host, port, dbname, user, password and the rest of libpq's"}`,
  );
}
