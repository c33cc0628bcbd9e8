// What a conninfo may demand of a server's authentication, and pg cannot. These listeners run ahead of its own, so a
// refusal closes the socket before any password is written to it.
import type { Connection } from "pg";
import type { AuthMethod, ConninfoSecurity } from "../../../../settings/conninfo-security.ts";

type Refuse = (problem: string) => void;

const REQUESTS: Record<string, AuthMethod> = {
  authenticationCleartextPassword: "password",
  authenticationMD5Password: "md5",
  authenticationSASL: "scram-sha-256",
};

export function requireAuth(
  connection: Connection,
  { methods, source }: NonNullable<ConninfoSecurity["requiredAuth"]>,
  refuse: Refuse,
): void {
  let asked: AuthMethod = "none";
  let isComplete = true;
  const check = (): void => {
    if (!methods.includes(asked))
      refuse(`${source} does not allow the server's way to authenticate, which is ${asked}`);
  };
  for (const [event, method] of Object.entries(REQUESTS)) {
    connection.on(event, () => {
      asked = method;
      isComplete = method !== "scram-sha-256";
      check();
    });
  }
  connection
    // pg verifies the server's signature, and fails the connection if it is wrong.
    .on("authenticationSASLFinal", () => {
      isComplete = true;
    })
    .once("readyForQuery", () => (isComplete ? check() : refuse(`${source}: the server did not complete SCRAM`)));
}

/** pg uses channel binding where it can, but cannot require it. */
export function requireChannelBinding(connection: Connection, isSecure: boolean, refuse: Refuse): void {
  let isBound = false;
  const fail = (): void => refuse("channel_binding=require needs TLS and SCRAM on the server");
  connection
    .on("authenticationCleartextPassword", fail)
    .on("authenticationMD5Password", fail)
    .on("authenticationSASL", ({ mechanisms }) => (isSecure && mechanisms.includes("SCRAM-SHA-256-PLUS")) || fail())
    .on("authenticationSASLFinal", () => {
      isBound = true;
    })
    .on("readyForQuery", () => isBound || fail());
}
