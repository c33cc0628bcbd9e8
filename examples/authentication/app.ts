import { createHmac, hash, timingSafeEqual } from "node:crypto";
import type { Request } from "redoubt";

declare module "redoubt" {
  interface RequestState {
    expires?: Date;
  }
}

const SESSION_SECONDS = 3600;
const apiKey = process.env.API_KEY ?? "";
if (apiKey === "") throw new Error("set API_KEY in the environment");

function isSame(given: string, expected: string): boolean {
  return timingSafeEqual(hash("sha256", given, "buffer"), hash("sha256", expected, "buffer"));
}

/** Signed, so that any worker can check it. */
function sessionUntil(time: number): string {
  return `${time}.${createHmac("sha256", apiKey).update(String(time)).digest("base64url")}`;
}

export function isApiKey(value: string): boolean {
  return isSame(value, apiKey);
}

export function isSession(value: string, req: Request): boolean {
  const time = Number.parseInt(value, 10);
  req.state.expires = new Date(time);
  return isSame(value, sessionUntil(time)) && time > Date.now();
}

export function signIn(): string {
  return "Send POST /session with an x-api-key header.\n";
}

export function openSession(req: Request): undefined {
  req.setCookie("session", sessionUntil(Date.now() + SESSION_SECONDS * 1000), { maxAge: SESSION_SECONDS });
}

export function describeSession(req: Request): object {
  return { expires: req.state.expires };
}
