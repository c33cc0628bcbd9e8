import { randomBytes, scrypt, timingSafeEqual } from "node:crypto";
import { cookieSession, db, type Html, type Reply, type Request, reply } from "redoubt";
import { signInPage } from "./pages.ts";

export interface Account {
  id: string;
  name: string;
}

interface Credentials extends Account {
  salt: Buffer;
  hash: Buffer;
}

const SALT_SIZE = 16;
const HASH_SIZE = 32;
/** 16 MiB for each hash. It is worked out off the main thread, so other requests go on. */
const COST = { N: 2 ** 14, r: 8, p: 5 };

const session = cookieSession<Account>("__Host-session", { secret: process.env.SESSION_SECRET });

export function isPassword(value: string): boolean {
  return value.length >= 8 && value.length <= 256;
}

export function isSignedIn(req: Request): boolean {
  req.state.account = session.get(req);
  return req.state.account !== undefined;
}

/** For the routes that have "authenticate member". */
export function accountOf(req: Request): Account {
  return req.state.account as Account;
}

export function signInForm(): Html {
  return signInPage();
}

export async function signUp(req: Request): Promise<Reply> {
  const { name, password } = req.params;
  if (!name) return reply(400, signInPage("A name has up to 32 letters, digits, dots, dashes and underscores."));
  if (!password) return reply(400, signInPage("A password has from 8 to 256 characters.", name));

  const salt = randomBytes(SALT_SIZE);
  const { rows } = await db("main").query<Account>(
    "insert into notes.account (name, salt, hash) values (lower($1), $2, $3) on conflict do nothing returning id, name",
    [name, salt, await hashOf(password, salt)],
  );
  return rows[0] ? admit(req, rows[0]) : reply(409, signInPage("That name is taken.", name));
}

export async function signIn(req: Request): Promise<Reply> {
  const { name = "", password = "" } = req.params;
  const { rows } = await db("main").query<Credentials>("select * from notes.account where name = lower($1)", [name]);
  const [account] = rows;
  // An unknown name takes as long as a wrong password.
  const hash = await hashOf(password, account?.salt ?? randomBytes(SALT_SIZE));
  if (account && timingSafeEqual(hash, account.hash)) return admit(req, account);
  return reply(403, signInPage("The name or the password is wrong.", name));
}

export function signOut(req: Request): Reply {
  session.clear(req);
  return reply(303, undefined, { location: "/sign-in" });
}

function admit(req: Request, { id, name }: Account): Reply {
  session.set(req, { id, name });
  return reply(303, undefined, { location: "/" });
}

function hashOf(password: string, salt: Buffer): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    scrypt(password.normalize(), salt, HASH_SIZE, COST, (error, hash) => (error ? reject(error) : resolve(hash)));
  });
}
