// HTTP's Basic scheme, RFC 7617, against the users of one `basic_auth` line.
import { hash, randomUUID } from "node:crypto";
import type { BasicAuth } from "../../../../settings/model.ts";
import type { Endpoint, Exchange } from "../../core/exchange.ts";
import type { HeaderList } from "../../core/headers.ts";
import { failWith } from "../../request/response/failure.ts";
import { CheckQueue } from "./passwords/check-queue.ts";
import { Verifier } from "./passwords/verifier.ts";
import { clientOf } from "./rate-limit.ts";

const CREDENTIALS = /^basic +([+/A-Za-z\d]+=*)$/i;
/** htpasswd takes no more, and the time that some hashes take grows with the length. */
const MAX_PASSWORD = 255;
const REMEMBERED_FOR = 60_000;
const MAX_REMEMBERED = 10_000;

const guards = new WeakMap<BasicAuth, PasswordGuard>();
const queue = new CheckQueue();
const verifier = new Verifier();

interface Attempt {
  user: string;
  password: string;
  /** Stands for the credentials and the client together. */
  digest: string;
}

export class PasswordGuard {
  readonly #name: string;
  readonly #hashes: Map<string, string>;
  readonly #challenge: HeaderList;
  readonly #salt = randomUUID();
  /** Only for the client that passed. Another could otherwise try guesses against it without the hash's delay. */
  readonly #remembered = new Set<string>();

  static of(settings: BasicAuth): PasswordGuard {
    return guards.getOrInsertComputed(settings, () => new PasswordGuard(settings));
  }

  private constructor({ name, users = [] }: BasicAuth) {
    this.#name = name;
    this.#hashes = new Map(users.map(({ user, hash }) => [user, hash]));
    this.#challenge = ["www-authenticate", `Basic realm="${name}", charset="UTF-8"`];
    verifier.prepare();
  }

  /** Calls `endpoint`, now or later, if the request has a user's password. Otherwise it answers. */
  admit(exchange: Exchange, endpoint: Endpoint): void {
    const client = clientOf(exchange.address);
    const attempt = this.#attemptOf(exchange, client);
    if (!attempt) return exchange.respond(401, this.#challenge);
    const pass = (): void => {
      exchange.user = attempt.user;
      if (!exchange.isFinished) endpoint(exchange);
    };
    if (this.#remembered.has(attempt.digest)) return pass();

    // By its turn the client may have left, or have passed with another request.
    const check = async (): Promise<boolean> => !exchange.isFinished && (await this.#isRight(attempt));
    queue
      .run(client, check, exchange.service.http.requestLimit)
      .then((isRight) => (isRight ? pass() : this.#refuse(exchange, isRight === undefined)))
      .catch((error) => failWith(exchange, error, `basic_auth ${this.#name}`));
  }

  #attemptOf(exchange: Exchange, client: string): Attempt | undefined {
    const [, encoded = ""] = CREDENTIALS.exec(exchange.header("authorization") ?? "") ?? [];
    const text = Buffer.from(encoded, "base64").toString("latin1");
    const colon = text.indexOf(":");
    const password = text.slice(colon + 1);
    // Some hashes end a password at a zero byte.
    if (colon < 0 || password.length > MAX_PASSWORD || password.includes("\0")) return undefined;
    return { user: text.slice(0, colon), password, digest: hash("sha256", `${this.#salt} ${client} ${text}`) };
  }

  async #isRight({ user, password, digest }: Attempt): Promise<boolean> {
    if (this.#remembered.has(digest)) return true;
    const own = this.#hashes.get(user);
    // An unknown user costs a check too, so that the time does not tell who is one.
    const checked = own ?? this.#hashes.values().next().value;
    if (checked === undefined || !(await verifier.verify(password, checked)) || own === undefined) return false;
    if (this.#remembered.size < MAX_REMEMBERED) {
      this.#remembered.add(digest);
      setTimeout(() => this.#remembered.delete(digest), REMEMBERED_FOR).unref();
    }
    return true;
  }

  #refuse(exchange: Exchange, isUnchecked: boolean): void {
    if (isUnchecked) exchange.reject(429, ["retry-after", "1"], "too many passwords are waiting to be checked");
    else exchange.reject(401, this.#challenge, `a wrong user or password for basic_auth ${this.#name}`);
  }
}
