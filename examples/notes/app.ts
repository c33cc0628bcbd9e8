import { db, on, RequestError } from "redoubt";

export { isPassword, isSignedIn, signIn, signInForm, signOut, signUp } from "./accounts.ts";
export { live } from "./live.ts";
export { add, download, home, isNoteText, list, remove } from "./notes.ts";

const SCHEMA = `
  create schema if not exists notes;
  create table if not exists notes.account (
    id bigint generated always as identity primary key,
    name text not null unique,
    salt bytea not null,
    hash bytea not null
  );
  create table if not exists notes.note (
    id bigint generated always as identity primary key,
    owner bigint not null references notes.account on delete cascade,
    text text not null,
    filename text,
    attachment bytea,
    written timestamptz not null default now()
  );
  create index if not exists note_by_owner on notes.note (owner, id)`;

// Every worker runs this as it starts, so they take turns.
on("start", () => db("main").query(`select pg_advisory_xact_lock(1); ${SCHEMA}`));

on("request", (req) => {
  // A browser names the origin of every POST, so another site's form cannot pass for one of these.
  const origin = req.header("origin");
  if (origin !== undefined && origin !== `https://${req.header("host")}`) {
    throw new RequestError(403, "this request came from another site");
  }
  req.setHeader("content-security-policy", "default-src 'self'; base-uri 'none'; frame-ancestors 'none'");
  req.setHeader("x-content-type-options", "nosniff");
  req.setHeader("cache-control", "no-store");
});
