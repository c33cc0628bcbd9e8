import { readFileSync } from "node:fs";
import { type Database, databases } from "../../../../api/db.ts";
import { failure } from "../../../../base/errors.ts";
import { log } from "../../../../base/log.ts";
import { insideJail } from "../../../../sandbox/enter.ts";
import { needsDns } from "../../../../sandbox/policy.ts";
import { type Conninfo, DATABASE_NAME, parseConninfo } from "../../../../settings/conninfo.ts";
import { quoted, suggestion } from "../../../../settings/errors.ts";
import type { Settings } from "../../../../settings/model.ts";
import type { PromiseName } from "../../../../settings/promises.ts";
import type { Target } from "./connect.ts";
import { PooledDatabase } from "./database.ts";

/** Called before the application loads. */
export function setUpDatabases(settings: Settings): void {
  const known = new Map<string, { conninfo: string; database: Database }>();

  function declare(conninfo: string, target: Target): Database {
    if (target.unsentCertificate) {
      log.warn(
        `${target.unsentCertificate}: the database ${quoted(target.name)} gets no client certificate, ` +
          "as workers hold no private key; sslcertmode=disable accepts that",
      );
    }
    const database = new PooledDatabase({ ...target, user: target.user ?? defaultUser(settings) }, settings.pgsql);
    known.set(target.name, { conninfo, database });
    return database;
  }

  for (const { name, conninfo, trusted } of settings.pgsql.databases) {
    declare(conninfo, { ...parseConninfo(conninfo), name, trusted });
  }

  databases.provide((name, conninfo) => {
    const entry = known.get(name);
    if (entry && (conninfo === undefined || conninfo === entry.conninfo)) return entry.database;
    if (entry) throw new Error(`the database ${quoted(name)} is already declared, with another conninfo`);
    // An invalid name may be a misplaced conninfo with a password, so it is not quoted.
    if (!DATABASE_NAME.test(name)) throw new TypeError("a database's name may hold only letters, digits and . _ -");
    if (conninfo !== undefined) return declare(conninfo, targetFromCode(name, conninfo, settings));
    const hint = suggestion(name, [...known.keys()]) || `; add: pgsql ${name} CONNINFO`;
    throw new Error(`no database is named ${quoted(name)}${hint}`);
  });
}

/** libpq defaults to the name of the process's user, which cannot be looked up inside a jail. */
function defaultUser({ privsep: { worker } }: Settings): string | undefined {
  return (worker.skipRunas ? undefined : worker.runas?.user) ?? process.env.USER;
}

function targetFromCode(name: string, text: string, settings: Settings): Target {
  try {
    const conninfo = parseConninfo(text);
    const file = conninfo.rootCertFile;
    const missing = promisesFor(conninfo).filter((promise) => !settings.sandbox.promises.includes(promise));
    return {
      ...conninfo,
      name,
      trusted: file === undefined ? undefined : [readRootCertificates(file)],
      missingPermission: missing.length > 0 ? `pgsql ${name} CONNINFO, or pledge ${missing.join(" ")}` : undefined,
    };
  } catch (error) {
    throw failure(`the conninfo of ${quoted(name)}`, error);
  }
}

function promisesFor({ peer }: Conninfo): PromiseName[] {
  if ("socket" in peer) return ["unix"];
  return needsDns(peer) ? ["inet", "dns"] : ["inet"];
}

function readRootCertificates(file: string): string {
  try {
    return readFileSync((file.startsWith("/") && insideJail(file)) || file, "latin1");
  } catch (error) {
    throw failure(`read ${quoted(file)}`, error);
  }
}
