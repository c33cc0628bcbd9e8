// The values of the secrets, and where they may go.
import type { SecretHost } from "../../../settings/model.ts";
import { Redactor, type Replacement } from "./redactor.ts";

/** A host may store any other header and show it later, so only these and those of `secret_header` get a value. */
export const CREDENTIAL_HEADERS: readonly string[] = [
  "authorization",
  "api-key",
  "apikey",
  "private-token",
  "x-api-key",
  "x-api-token",
  "x-auth-token",
  "x-goog-api-key",
];

/** A value that has been replaced may still be valid, and a host may still show it. */
const REMEMBERED_VALUES = 4;
/** Beyond these, a Basic token is still redacted, but not restored to the letter. */
const REMEMBERED_TOKENS = 8;
const BASIC = /^(basic +)([A-Za-z\d+/]{1,2048}={0,2})$/i;

export interface Secret {
  name: string;
  placeholder: string;
  hosts: readonly SecretHost[];
}

export class Credentials {
  readonly #secrets: readonly Secret[];
  readonly #headers: Set<string>;
  /** By name, newest first. */
  #values = new Map<string, string[]>();
  /** The Basic tokens that were sent, with those that the app wrote. */
  #tokens = new Map<string, string>();
  #redactor = new Redactor([]);

  /** `headers` are in lower case. */
  constructor(secrets: readonly Secret[], headers: readonly string[]) {
    this.#secrets = secrets;
    this.#headers = new Set([...CREDENTIAL_HEADERS, ...headers]);
  }

  /** Knows the present values, and those before them. */
  get redactor(): Redactor {
    return this.#redactor;
  }

  /** Changes nothing if it throws. */
  set(name: string, value: string): void {
    const values = [...new Set([value, ...(this.#values.get(name) ?? [])])].slice(0, REMEMBERED_VALUES);
    this.#adopt(new Map(this.#values).set(name, values), this.#tokens);
  }

  isCredential(header: string): boolean {
    return this.#headers.has(header);
  }

  /** The secrets whose placeholders are in the text. */
  secretsIn(text: string): Secret[] {
    return this.#secrets.filter(({ placeholder }) => text.includes(placeholder));
  }

  /** A credential header's value as `peer` gets it. `onWithheld` hears of each secret that is not for that peer. */
  fill(value: string, peer: SecretHost, onWithheld: (secret: Secret) => void): string {
    const [, scheme, token] = BASIC.exec(value) ?? [];
    if (token === undefined) return this.#substitute(value, peer, onWithheld);
    const login = Buffer.from(token, "base64").toString("latin1");
    const filled = this.#substitute(login, peer, onWithheld);
    if (filled === login) return value;
    const sent = btoa(filled);
    if (!this.#tokens.has(sent)) {
      this.#adopt(this.#values, new Map([...this.#tokens, [sent, token] as const].slice(-REMEMBERED_TOKENS)));
    }
    return scheme + sent;
  }

  /** Each secret goes in once, which bounds how much a header grows. */
  #substitute(text: string, peer: SecretHost, onWithheld: (secret: Secret) => void): string {
    for (const secret of this.secretsIn(text)) {
      if (!secret.hosts.some(({ host, port }) => host === peer.host && port === peer.port)) {
        onWithheld(secret);
        continue;
      }
      const [value] = this.#values.get(secret.name) ?? [];
      if (value === undefined) throw new Error(`the secret ${secret.name} has no value, as its file could not be read`);
      text = text.replace(secret.placeholder, () => value);
    }
    return text;
  }

  #adopt(values: Map<string, string[]>, tokens: Map<string, string>): void {
    const replacements = this.#secrets.flatMap(({ name, placeholder }) =>
      (values.get(name) ?? []).map((value): Replacement => [value, placeholder]),
    );
    this.#redactor = new Redactor(replacements, [...tokens]);
    this.#values = values;
    this.#tokens = tokens;
  }
}
