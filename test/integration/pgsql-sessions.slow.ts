// What a session's settings and a pooler could change: values, statement names, cursors and notifications.
import assert from "node:assert/strict";
import { before, describe, test } from "node:test";
import { dbProbeApp, dbProbeHandlers, inHandler } from "../support/db-probe.ts";
import { startPgBouncer } from "../support/pgbouncer.ts";
import { needsPostgres, startPostgres } from "../support/postgres.ts";
import { needs } from "../support/prerequisites.ts";
import { site, startServer, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const VALUES = `select t, array[t, null] as ts, t at time zone 'UTC' as plain, d, array[d] as ds, i, array[i] as is,
    b, array[b] as bs, f, array[f] as fs, point(f, 1) as p, $1::text as text, length($1) as length
  from (values (timestamptz '2024-02-03 04:05:06.789Z', date '2024-02-03', interval '1 year -2 days 03:04:05.6',
    bytea '\\x005c5c7831323300ff22', 0.1::float8 + 0.2::float8)) as given (t, d, i, b, f)`;
const [t, d, b, f] = [
  new Date("2024-02-03T04:05:06.789Z"),
  "2024-02-03",
  Buffer.from("005c5c7831323300ff22", "hex"),
  0.1 + 0.2,
];
const i = { years: 1, days: -2, hours: 3, minutes: 4, seconds: 5, milliseconds: 600 };
const ROW = {
  t,
  ts: [t, null],
  plain: t,
  d,
  ds: [d],
  i,
  is: [i],
  b,
  bs: [b],
  f,
  fs: [f],
  p: { x: f, y: 1 },
  text: "é",
  length: 1,
};
const ODD = [
  "datestyle = 'SQL, DMY'",
  "intervalstyle = sql_standard",
  "bytea_output = escape",
  "extra_float_digits = -3",
  "timezone = 'Asia/Kolkata'",
];

describe("sessions", { ...needsPostgres, ...needs("pgbouncer") }, () => {
  const scope = suiteScope();
  let postgres;
  let server;
  let start;
  const run = (...args) => inHandler(server, ...args);

  before(async () => {
    postgres = await startPostgres(scope);
    await postgres.query("create database odd owner app encoding 'LATIN1' template template0");
    for (const setting of ODD) await postgres.query(`alter database odd set ${setting}`);
    await postgres.query("create table item as select 1 as id; grant all on item to app");
    const pooler = await startPgBouncer(scope, postgres, {
      single: "dbname=app pool_size=1",
      shared: "dbname=app pool_size=3",
      session: "dbname=app pool_mode=session",
      lone: "dbname=app pool_mode=session pool_size=1",
      odd: "dbname=odd pool_size=3",
    });
    const global = `pgsql direct ${postgres.conninfo}
      pgsql odd ${postgres.conninfo} dbname=odd
      pgsql pooledOdd ${pooler} dbname=odd
      pgsql console ${pooler} dbname=pgbouncer
      ${["single", "shared", "session", "lone"].map((name) => `pgsql ${name} ${pooler} dbname=${name}`).join("\n")}
      pgsql_conn_max 3`;
    const config = site({ global, handlers: dbProbeHandlers });
    start = (t, env) => startServer(t, { app: dbProbeApp, config, env: { TZ: "UTC", ...env } });
    server = await start(scope);
    // Fills the pooler's pools.
    await run(({ db }) =>
      Promise.all(
        ["shared", "pooledOdd"].flatMap((name) => [1, 2, 3].map(() => db(name).query("select pg_sleep(0.3)"))),
      ),
    );
  });

  for (const name of ["odd", "pooledOdd"]) {
    test(`${name}: a database's own formats change no value, nor how it reads a date`, async () => {
      const { rows, day } = await run(
        async ({ db }, name, sql) => {
          const first = async (queryable, prepare) => (await queryable.query(sql, ["é"], { prepare })).rows[0];
          const rows = [await first(db(name)), await first(db(name), true), await db(name).transaction(first)];
          for (let round = 0; round < 4; round++) {
            await using connection = await db(name).connect();
            rows.push(await first(connection), ...(await Array.fromAsync(connection.stream(sql, ["é"]))));
          }
          rows.push(...(await Array.fromAsync(db(name).stream(sql, ["é"]))));
          await db(name).query("vacuum pg_am");
          return { rows, day: (await db(name).query("select '03/02/2024'::date as day")).rows[0].day };
        },
        name,
        VALUES,
      );
      assert.deepEqual(rows, Array(12).fill(ROW));
      assert.equal(day, d);
    });
  }

  for (const name of ["direct", "shared"]) {
    test(`${name}: a SET in mid-session changes no value`, async () => {
      for (const setting of [
        ...["SQL, MDY", "German", "Postgres, DMY"].map((style) => `datestyle = '${style}'`),
        ...["sql_standard", "iso_8601", "postgres_verbose"].map((style) => `intervalstyle = ${style}`),
        ...["bytea_output = escape", "client_encoding = LATIN1", "extra_float_digits = 0"],
      ]) {
        const rows = await run(
          async ({ db }, name, sql, setting) => {
            await using connection = await db(name).connect();
            const after = (command) =>
              connection.query(command).then(async () => (await connection.query(sql, ["é"])).rows[0]);
            const rows = [await connection.transaction(() => after(`set local ${setting}`))];
            rows.push(await connection.transaction(() => after(`set ${setting}`)), await after("select"));
            return [...rows, await after(`set ${setting}`)];
          },
          name,
          VALUES,
          setting,
        );
        assert.deepEqual(rows, Array(4).fill(ROW), setting);
      }
    });
  }

  test("rows that follow a SET in the same query are refused rather than garbled", async () => {
    for (const [sql, problem] of Object.entries({
      "set local datestyle = 'SQL'; select now()": /DateStyle/,
      "set local datestyle = 'German'; select array[current_date]": /DateStyle/,
      "set client_encoding = LATIN1; select chr(233)": /client_encoding/,
    })) {
      const { code, message } = await run(({ db, failureOf }, sql) => failureOf(db("direct").query(sql)), sql);
      assert.equal(code, "22000");
      assert.match(message, problem);
    }
  });

  test("every IntervalStyle gives the same objects, which can be sent back", async () => {
    const intervals = [
      "0",
      "1 year",
      "-1 year -2 mons",
      "3 days",
      "-3 days -04:05:06.5",
      "-00:00:00.000001",
      "100:00:01",
      "1 mon -1 day",
      "-1 year 2 days -00:00:01",
      "1 day -0.5 secs",
      "-1 day 1 min",
    ];
    const [expected, ...others] = await run(
      ({ db }, intervals) =>
        Array.fromAsync(["postgres", "sql_standard", "iso_8601", "postgres_verbose"], (style) =>
          db("direct").transaction(async (transaction) => {
            await transaction.query(`set local intervalstyle = ${style}`);
            const [{ all }] = (await transaction.query("select $1::interval[] as all", [intervals])).rows;
            const { rows } = await transaction.query("select $1::interval[] = $2::interval[] as same", [
              all,
              intervals,
            ]);
            return { all, ...rows[0] };
          }),
        ),
      intervals.map((text) => text.replace(/(^| )(\d)/g, "$1+$2")),
    );
    assert.deepEqual([expected.all[2], expected.same], [{ years: -1, months: -2 }, true]);
    for (const other of others) assert.deepEqual(other, expected);
  });

  test("two workers' prepared statements never meet in a pooler, in a transaction or outside one", async (t) => {
    const other = await start(t);
    const repeat = ({ db }, name, sql) =>
      Array.fromAsync({ length: 6 }, async (_, index) => {
        const query = (queryable) => queryable.query(sql, [], { prepare: true });
        return (await (index % 2 ? db(name).transaction(query) : query(db(name)))).rows[0];
      });
    for (const name of ["single", "shared"]) {
      for (let round = 0; round < 2; round++) {
        assert.deepEqual(await run(repeat, name, "select id from item"), Array(6).fill({ id: 1 }));
        await inHandler(other, ({ db }, name) => db(name).query("deallocate all"), name);
        const deleted = await inHandler(other, repeat, name, "delete from item where id = 2 returning id");
        assert.deepEqual(deleted, Array(6).fill(undefined));
      }
    }
  });

  test("a connection streams through a pooler, with statements and transactions inside the loop", async () => {
    const outcome = await run(async ({ db, failureOf }) => {
      await using connection = await db("shared").connect();
      const numbers = () => connection.stream("select generate_series(1, 7) as n", [], { batchSize: 2 });
      const seen = (await Array.fromAsync(numbers())).map(({ n }) => n);
      for await (const { n } of numbers()) {
        seen.push(n);
        if (n === 3) await connection.query("insert into item values (3)");
        if (n === 5) break;
      }
      for await (const { n } of numbers())
        await connection.transaction((inner) => inner.query("insert into item values ($1)", [10 + n]));
      for await (const _ of numbers()) break;
      const { code } = await failureOf(
        Array.fromAsync(connection.stream("select 1 / (3 - generate_series(1, 5))", [], { batchSize: 1 })),
      );
      await connection.query("insert into item values (4)");
      return { seen: seen.join(""), code };
    });
    assert.deepEqual(outcome, { seen: "123456712345", code: "22012" });
    const kept = await postgres.query("delete from item where id > 1 returning id");
    assert.deepEqual(
      kept.map(({ id }) => id),
      [3, 11, 12, 13, 14, 15, 16, 17, 4],
    );
    await server.waitForLog(/"shared" is behind a pooler/);
  });

  test("listen works through a pooler in session mode, and says why not in transaction mode", async () => {
    for (const name of ["session", "lone"]) {
      const heard = await run(async ({ db }, name) => {
        using subscription = await db(name).listen("news");
        await db("shared").query("select pg_notify('news', 'hello')");
        for await (const notification of subscription) return notification;
      }, name);
      assert.deepEqual(heard, { missed: false, payload: "hello" });
    }
    await server.waitForLog(/cannot check that the pooler of "lone"/);
    for (const name of ["single", "shared"]) {
      const { code, message } = await run(({ db, failureOf }, name) => failureOf(db(name).listen("news")), name);
      assert.equal(code, "0A000");
      assert.match(message, /pooler.*transaction mode/);
    }
  });

  test("a statement is cancelled through a pooler", async () => {
    await run(({ db, kept }) => {
      kept.controller = new AbortController();
      db("shared")
        .query("select pg_sleep(100)", [], { signal: kept.controller.signal })
        .catch(() => {});
    });
    const sleepers = async () =>
      (await postgres.query("select from pg_stat_activity where wait_event = 'PgSleep'")).length;
    await until(sleepers, "the query to run");
    await run(({ kept }) => kept.controller.abort());
    await until(async () => (await sleepers()) === 0, "the query to be cancelled");
  });

  test("the pooler's own console, which knows no SELECT, still answers", async () => {
    const { rows } = await run(({ db }) => db("console").query("show version"));
    assert.match(rows[0].version, /PgBouncer/);
  });

  test("PGTZ, PGDATESTYLE and PGGEQO hold, also after a connection's reset", async (t) => {
    const other = await start(t, {
      PGTZ: "Asia/Tokyo",
      PGDATESTYLE: "German",
      PGGEQO: "off",
      PGCLIENTENCODING: "LATIN1",
    });
    for (const [name, geqo] of [
      ["direct", "off"],
      ["shared", "on"],
    ]) {
      const rows = await inHandler(
        other,
        ({ db }, name) =>
          Array.fromAsync([1, 2], async () => {
            await using connection = await db(name).connect();
            const sql =
              "select '03/02/2024'::timestamptz as t, current_setting('geqo') as geqo, current_setting('application_name') as name";
            return (await connection.query(sql)).rows[0];
          }),
        name,
      );
      assert.deepEqual(rows, Array(2).fill({ t: new Date("2024-02-02T15:00Z"), geqo, name: "redoubt" }));
    }
  });
});
