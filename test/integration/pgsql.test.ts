import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import net from "node:net";
import { afterEach, before, describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { connectTls, RawClient } from "../support/client.ts";
import { asHandler, beginHandler, dbProbeApp, dbProbeHandlers, inHandler } from "../support/db-probe.ts";
import { needsPostgres, PASSWORD, startPostgres } from "../support/postgres.ts";
import { skipFileIfUnmet } from "../support/prerequisites.ts";
import { site, startExample, startServer, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const QUEUE_LIMIT = 5000;
/** Runs until the test that holds the lock lets go. */
const BLOCKED = "select pg_advisory_xact_lock_shared(7)";

const app = `${dbProbeApp}
await db("main").query("create table item (id int primary key); create sequence fetched");
let arrivals = 0;
export const arrived = () => arrivals;
export async function wait() {
  arrivals++;
  await db("main").query("${BLOCKED}");
}`;

const suite = suiteScope();
let postgres;
let server;
let worker;

const run = (...args) => inHandler(server, ...args);
const ids = async () => (await postgres.query("select id from item order by id")).map(({ id }) => id);

function sessions(condition = "true", name = "redoubt") {
  return postgres.query(`select pid from pg_stat_activity where application_name = $1 and ${condition}`, [name]);
}

function untilSessions(count, condition, name) {
  return until(async () => (await sessions(condition, name)).length === count, `${count} sessions with ${condition}`);
}

const untilBlocked = (count) => untilSessions(count, "wait_event = 'advisory'");

/** Returns a function that lets BLOCKED go. */
async function block(t) {
  await postgres.query("select pg_advisory_lock(7)");
  const unblock = () => postgres.query("select pg_advisory_unlock_all()");
  t.after(unblock);
  return unblock;
}

await skipFileIfUnmet(needsPostgres);

before(async () => {
  postgres = await startPostgres(suite);
  const global = `pgsql main ${postgres.conninfo}
    pgsql fresh ${postgres.url}?application_name=fresh
    pgsql_queue_limit ${QUEUE_LIMIT}`;
  server = await startServer(suite, {
    app,
    config: site({ global, handlers: [...dbProbeHandlers, "wait", "arrived"] }),
  });
  [worker] = server.children("worker");
});

afterEach(async () => {
  await untilSessions(0, "state <> 'idle'");
  await postgres.query("delete from item");
  assert.deepEqual(server.children("worker"), [worker]);
  assert.doesNotMatch(JSON.stringify(server.logs), new RegExp(`denied|Warning|${PASSWORD}`));
});

describe("queries", () => {
  test("parameters stay data, and bytea, 64-bit integers and NULL come back intact", async () => {
    const [row] = await run(async ({ db }) => {
      const bytes = Uint8Array.from({ length: 256 }, (_, index) => index);
      const { rows } = await db("main").query(
        `select $1::text as text, $2::bytea as bytes, $3::int8 as max, $4::int8[] as min, $5::text as nothing,
          $6::text as empty, $7::jsonb as json, $8::timestamptz as time, $9::date as day, $10::numeric[] as exact`,
        [
          "'; drop table item; -- é😀",
          bytes,
          2n ** 63n - 1n,
          [-(2n ** 63n), null],
          null,
          "",
          { a: [1] },
          new Date(1),
          "2024-02-29",
          ["0.12345678901234567890"],
        ],
      );
      return rows;
    });
    assert.deepEqual(row, {
      text: "'; drop table item; -- é😀",
      bytes: Buffer.from(Array.from({ length: 256 }, (_, index) => index)),
      max: "9223372036854775807",
      min: ["-9223372036854775808", null],
      nothing: null,
      empty: "",
      json: { a: [1] },
      time: new Date(1),
      day: "2024-02-29",
      exact: ["0.12345678901234567890"],
    });
  });

  test("several statements give the result of the last", async () => {
    const result = await run(({ db }) => db("main").query("select 1; insert into item values (1), (2)"));
    assert.deepEqual(result, { rows: [], rowCount: 2 });
  });

  test("an error keeps its SQLSTATE and its fields, and uncaught is a 500 logged with its caller", async () => {
    const error = await run(({ db, failureOf }) => failureOf(db("main").query("insert into item values (1), (1)")));
    assert.partialDeepStrictEqual(error, { name: "DatabaseError", code: "23505", constraint: "item_pkey" });
    async function misspelt({ db }) {
      await db("main").query("selec");
    }
    assert.equal((await asHandler(server, misspelt)).status, 500);
    const { stack } = await server.waitForLog(/^handler raw failed: syntax error/);
    assert.match(stack, /at async misspelt .*code: '42601'/s);
  });

  test("misuse is refused with the cause", async () => {
    const errors = await run(({ db, failureOf }) =>
      Array.fromAsync(
        [
          () => db("mian"),
          () => db("other"),
          () => db("postgres://u:hunter2@db/a"),
          () => db("main", "host=elsewhere"),
          () => db("bad", "port=x"),
          () => db("main").query("select $1", "text"),
          () => db("main").query("select $1", [{ id: 1n }], { prepare: true }),
          () => db("main").query("select 1", new Array(65_536)),
          () => db("main").query("select 1", [], { timeout: -1 }),
          () => db("main").query("copy item from stdin", [], { prepare: true }),
          () => db("main").query("copy item to stdout"),
          () => Array.fromAsync(db("main").stream("select 1", [], { batchSize: 0 })),
          () => db("main").listen("x".repeat(64)),
        ],
        async (action) => (await failureOf(action)).message,
      ),
    );
    const expected = [
      /did you mean "main"/,
      /add: pgsql other CONNINFO/,
      /^a database's name may hold only letters, digits and . _ -$/,
      /already declared/,
      /the conninfo of "bad": port must be/,
      /must be an array/,
      /BigInt/,
      /at most 65535 parameters/,
      /a timeout must be/,
      /COPY/,
      /COPY/,
      /batchSize/,
      /1 to 63 bytes/,
    ];
    for (const [index, pattern] of expected.entries()) assert.match(errors[index], pattern);
  });

  test("a prepared statement is parsed once, and survives a change of its table", async () => {
    const { runs, rows } = await run(async ({ db }) => {
      await using connection = await db("main").connect();
      const read = () => connection.query("select * from shape where a = $1", [1], { prepare: true });
      await connection.query("create temp table shape as select 1 as a");
      for (let count = 0; count < 3; count++) await read();
      const runs = await connection.query("select generic_plans + custom_plans as n from pg_prepared_statements");
      await connection.query("alter table shape add b int default 2");
      await read();
      await read();
      await connection.query("deallocate all");
      return { runs: runs.rows, rows: (await read()).rows };
    });
    assert.deepEqual(runs, [{ n: "3" }]);
    assert.deepEqual(rows, [{ a: 1, b: 2 }]);
  });
});

describe("transactions", () => {
  test("returning commits, throwing rolls back, and a nested one is a savepoint", async () => {
    const result = await run(async ({ db, failureOf }) => {
      const insertAndThrow = (id) => async (transaction) => {
        await transaction.query("insert into item values ($1)", [id]);
        throw new Error("changed my mind");
      };
      await failureOf(db("main").transaction(insertAndThrow(1)));
      return db("main").transaction(async (transaction) => {
        await transaction.query("insert into item values (2)");
        await failureOf(transaction.transaction((inner) => inner.query("insert into item values (2)")));
        await transaction.transaction((inner) => inner.query("insert into item values (3)"));
        return (await failureOf(transaction.transaction(insertAndThrow(4)))).message;
      });
    });
    assert.equal(result, "changed my mind");
    assert.deepEqual(await ids(), [2, 3]);
  });

  test("one whose failed statement was swallowed does not pass for committed", async () => {
    const { code } = await run(({ db, failureOf }) =>
      failureOf(db("main").transaction((transaction) => failureOf(transaction.query("select 1/0")))),
    );
    assert.equal(code, "25P02");
  });

  test("no connection returns to the pool inside one", async () => {
    const errors = await run(async ({ db, failureOf }) => {
      const open = await failureOf(db("main").query("begin; insert into item values (1)"));
      const failed = await failureOf(db("main").query("begin; select 1/0"));
      const connection = await db("main").connect();
      await connection.query("begin; insert into item values (2)");
      await connection.release();
      return [open.code, failed.code, (await failureOf(connection.query("commit"))).message];
    });
    assert.deepEqual(errors.slice(0, 2), ["25001", "22012"]);
    assert.match(errors[2], /has been released/);
    assert.deepEqual(await sessions("state <> 'idle'"), []);
    assert.deepEqual(await ids(), []);
  });

  test("a connection that a handler forgets is released with its request, settings and all", async () => {
    for (let count = 0; count < 3; count++) {
      const setting = await run(async ({ db }) => {
        const connection = await db("main").connect();
        const { rows } = await connection.query("show lock_timeout");
        await connection.query("set lock_timeout = 1234; commit; begin; insert into item values (1)");
        return rows[0].lock_timeout;
      });
      assert.equal(setting, "0");
    }
  });
});

describe("streamed rows", () => {
  test("all arrive in order, from the pool, a transaction or a connection", async () => {
    const results = await run(async ({ db }) => {
      const read = (source) =>
        Array.fromAsync(source.stream("select generate_series(1, $1) as n", [6], { batchSize: 3 }), async ({ n }) =>
          source === db("main") ? n : (await source.query("select $1::int as n", [n])).rows[0].n,
        );
      const results = [await read(db("main")), await db("main").transaction(read)];
      await using connection = await db("main").connect();
      return [...results, await read(connection)];
    });
    assert.deepEqual(results, Array(3).fill([1, 2, 3, 4, 5, 6]));
  });

  test("a break or an error frees the connection", async () => {
    const code = await run(async ({ db, failureOf }) => {
      for await (const _row of db("main").stream("select generate_series(1, 1e12)")) break;
      return (await failureOf(Array.fromAsync(db("main").stream("select 1 / generate_series(-900, 0)")))).code;
    });
    assert.equal(code, "22012");
    assert.deepEqual(await sessions("state <> 'idle'"), []);
  });

  test("a client that does not read holds the query back, and one that leaves ends it", async () => {
    const client = await beginHandler(server, async function* ({ db }) {
      const sql = "select nextval('fetched'), repeat('x', 10000) as text from generate_series(1, 100000)";
      for await (const { text } of db("main").stream(sql, [], { batchSize: 50 })) yield text;
    });
    client.socket.pause();
    await untilSessions(
      1,
      "state = 'idle in transaction' and query like 'fetch%' and state_change < now() - '0.3s'::interval",
    );
    const [{ last_value }] = await postgres.query("select last_value from fetched");
    assert.ok(last_value < 5000, `${last_value} rows were fetched`);
    client.socket.destroy();
    await untilSessions(0, "state <> 'idle'");
  });
});

describe("cancellation", () => {
  test("a query is cancelled on the server when its client goes away, and its connection closed", async (t) => {
    await block(t);
    const since = server.logs.length;
    const client = await beginHandler(server, ({ db }, sql) => db("main").query(sql), BLOCKED);
    await untilBlocked(1);
    const [{ pid }] = await sessions("state = 'active'");
    client.socket.destroy();
    await untilSessions(0, `pid = ${pid}`);
    assert.match(postgres.log, new RegExp(`\\[${pid}\\] ERROR: +canceling statement due to user request`));
    assert.deepEqual(server.logs.slice(since), []);
  });

  test("a transaction is rolled back when its client goes away, even between statements", async () => {
    const client = await beginHandler(server, ({ db }) =>
      db("main").transaction(async (transaction) => {
        await transaction.query("insert into item values (1)");
        await new Promise(() => {});
      }),
    );
    await untilSessions(1, "state = 'idle in transaction' and query like 'insert%'");
    client.socket.destroy();
    await untilSessions(0, "state <> 'idle'");
    assert.deepEqual(await ids(), []);
  });

  test("a detached query outlives its client", async (t) => {
    const unblock = await block(t);
    const client = await beginHandler(
      server,
      ({ db }, sql) =>
        Promise.all([
          db("main").query(`${sql}; insert into item values (1)`, [], { detached: true }),
          db("main").query(`${sql}; insert into item values (2)`),
        ]),
      BLOCKED,
    );
    await untilBlocked(2);
    client.socket.destroy();
    await untilBlocked(1);
    await unblock();
    await untilSessions(0, "state <> 'idle'");
    assert.deepEqual(await ids(), [1]);
  });

  test("a time-out or a signal ends a query that runs, and one that waits never runs", async (t) => {
    await block(t);
    const errors = await run(async ({ db, failureOf }, sql) => {
      const controller = new AbortController();
      const { signal } = controller;
      const running = [1, 2].map(() => failureOf(db("main").query(sql, [], { signal })));
      const waiting = await failureOf(db("main").query("insert into item values (1)", [], { timeout: 200 }));
      controller.abort(new RangeError("enough"));
      const slow = failureOf(db("main").transaction((transaction) => transaction.query(sql), { timeout: 200 }));
      return [waiting, ...(await Promise.all([...running, slow]))].map(({ name }) => name);
    }, BLOCKED);
    assert.deepEqual(errors, ["TimeoutError", "RangeError", "RangeError", "TimeoutError"]);
    await untilBlocked(0);
    assert.deepEqual(await ids(), []);
  });

  test("a time-out inside a transaction ends it, and later statements fail", async (t) => {
    await block(t);
    const errors = await run(async ({ db, failureOf }, sql) => {
      await using connection = await db("main").connect();
      await connection.query("begin; insert into item values (1)");
      const { name } = await failureOf(connection.query(sql, [], { timeout: 100 }));
      return [name, (await failureOf(connection.query("commit"))).code];
    }, BLOCKED);
    assert.deepEqual(errors, ["TimeoutError", "08006"]);
    await untilSessions(0, "state <> 'idle'");
    assert.deepEqual(await ids(), []);
  });

  test("a cancel that races its statement never hits another", async () => {
    const answers = await run(async ({ db }) => {
      const answers = [];
      for (let round = 0; round < 12; round++) {
        const doomed = db("main").query("select pg_sleep(0.002)", [], { timeout: 1 + (round % 4) });
        await doomed.catch((error) => error.name === "TimeoutError" || Promise.reject(error));
        const both = [1, 2].map(() => db("main").query("select pg_sleep(0.01)"));
        answers.push(...(await Promise.all(both)).map(({ rowCount }) => rowCount));
      }
      return answers;
    });
    assert.deepEqual(answers, Array(24).fill(1));
  });
});

describe("the pool", () => {
  test("five requests at once queue for the two connections of a new pool", async () => {
    const slow = async ({ db }) => (await db("fresh").query("select pg_backend_pid() as id, pg_sleep(0.2)")).rows[0].id;
    const pids = await Promise.all(Array.from({ length: 5 }, () => run(slow)));
    assert.ok(new Set(pids).size <= 2);
    await untilSessions(2, "true", "fresh");
  });

  test("5,000 requests wait without using the CPU, one more gets 503, and all are then served", async (t) => {
    const unblock = await block(t);
    const clients = [];
    t.after(() => clients.map(({ socket }) => socket.destroy()));
    while (clients.length < QUEUE_LIMIT + 2) {
      clients.push((await RawClient.connect(server.port())).send("GET /wait HTTP/1.1\r\nhost: localhost\r\n\r\n"));
    }
    await until(async () => (await server.request("/arrived")).json() === clients.length, "every request to arrive");
    assert.equal((await server.request("/wait")).status, 503);
    await server.waitForLog(/the queue for the database "main" is full/);
    assert.equal((await run(({ db, failureOf }) => failureOf(db("main").query("select 1")))).status, 503);

    // In hundredths of a second. Collecting what the arrivals left behind may take a moment first.
    const cpuTime = () => {
      const fields = readFileSync(`/proc/${worker}/stat`, "latin1").split(") ")[1].split(" ");
      return Number(fields[11]) + Number(fields[12]);
    };
    await until(async () => {
      const start = cpuTime();
      await sleep(1000);
      return cpuTime() === start;
    }, "a second in which the worker uses no CPU");

    await unblock();
    await until(() => clients.every(({ received }) => received !== ""), "every answer");
    assert.ok(clients.every(({ received }) => received.startsWith("HTTP/1.1 204")));
  });

  test("a connection that falls silent mid-query times out and is replaced", async (t) => {
    let silenced;
    const relay = net.createServer((near) => {
      const far = net.connect(postgres.port, "127.0.0.1");
      near.pipe(far).pipe(near);
      for (const socket of [near, far]) socket.on("error", () => {}).on("close", () => far.destroy());
      near.on("data", (bytes) => {
        if (!bytes.includes("silence")) return;
        far.unpipe(near);
        silenced = near;
      });
    });
    await once(relay.listen(0, "127.0.0.1"), "listening");
    t.after(() => relay.close());
    const global = `pgsql main ${postgres.conninfo} port=${relay.address().port}\npgsql_conn_max 1`;
    const relayed = await startServer(t, { app: dbProbeApp, config: site({ global, handlers: dbProbeHandlers }) });
    const backend = async ({ db }) => (await db("main").query("select pg_backend_pid() as id")).rows[0].id;

    const first = await inHandler(relayed, backend);
    const { name } = await inHandler(relayed, ({ db, failureOf }) =>
      failureOf(db("main").query("select 'silence'", [], { timeout: 1000 })),
    );
    assert.equal(name, "TimeoutError");
    assert.notEqual(await inHandler(relayed, backend), first);
    await until(() => silenced.readableEnded || silenced.destroyed, "the silent connection to be closed");
  });
});

describe("notifications", () => {
  const listeners = "query like '%listen%'";

  test("each subscriber gets its channel's, in order, over one connection outside the pool", async () => {
    const received = await run(async ({ db }) => {
      const odd = 'Mixed "Case"; --';
      const subscriptions = await Promise.all([odd, odd, "other"].map((channel) => db("main").listen(channel)));
      const notify = "select pg_notify($1, 'one'), pg_notify('other', 'é'), pg_notify($1, ''), pg_notify('other', '')";
      await db("main").query(notify, [odd]);
      return Array.fromAsync(subscriptions, async (subscription) => {
        const payloads = [];
        for await (const { payload } of subscription) if (payloads.push(payload) === 2) break;
        return payloads;
      });
    });
    assert.deepEqual(received, [
      ["one", ""],
      ["one", ""],
      ["é", ""],
    ]);
    await untilSessions(1, `query = 'unlisten "other"'`);
    assert.equal((await sessions(listeners)).length, 1);
  });

  test("a subscriber that lags is told that it missed some", async () => {
    const first = await run(async ({ db }) => {
      using lagging = await db("main").listen("flood");
      using end = await db("main").listen("end");
      await db("main").query("select pg_notify('flood', n::text) from generate_series(1, 1001) n; notify \"end\"");
      await end[Symbol.asyncIterator]().next();
      const iterator = lagging[Symbol.asyncIterator]();
      return [(await iterator.next()).value, (await iterator.next()).value];
    });
    assert.deepEqual(first, [{ missed: true }, { missed: false, payload: "1001" }]);
  });

  test("a subscription ends when its client goes away", async () => {
    const client = await beginHandler(server, async ({ db }) => Array.fromAsync(await db("main").listen("left")));
    await untilSessions(1, `query = 'listen "left"'`);
    client.socket.destroy();
    await untilSessions(1, `query = 'unlisten "left"'`);
  });
});

test("a restart costs the requests in flight, and subscribers are told of the gap", async (t) => {
  await block(t);
  await run(async ({ db, kept }) => {
    kept.notifications = (await db("main").listen("restart"))[Symbol.asyncIterator]();
  });
  const holding = asHandler(server, async ({ db, kept }) => {
    await using connection = await db("main").connect();
    await connection.query("select 'holding'");
    await new Promise((resolve) => Object.assign(kept, { resume: resolve }));
    return await connection.query("select 2");
  });
  const running = run(({ db, failureOf }, sql) => failureOf(db("main").query(sql)), BLOCKED);
  await untilBlocked(1);
  await untilSessions(1, "query like '%holding%'");

  await postgres.stop();
  assert.equal((await running).code, "57P01");
  const down = await run(({ db, failureOf }) => Promise.all([1, 2, 3].map(() => failureOf(db("main").query("")))));
  for (const { code, message } of down) assert.match(`${code} ${message}`, /^08001 cannot connect.*"main".*REFUSED/);
  await postgres.start();

  await run(({ kept }) => kept.resume());
  assert.equal((await holding).status, 500);
  for (const name of ["main", "fresh"])
    assert.equal((await run(({ db }, n) => db(n).query("select 1"), name)).rowCount, 1);
  const next = async ({ kept }) => (await kept.notifications.next()).value;
  assert.deepEqual(await run(next), { missed: true });
  await postgres.query("notify restart, 'back'");
  assert.deepEqual(await run(next), { missed: false, payload: "back" });
});

test("the example stores, lists and announces notes", async (t) => {
  const example = await startExample(t, "postgres", { env: { DATABASE_URL: postgres.url } });
  const events = new RawClient(await connectTls(example.port()));
  t.after(() => events.socket.destroy());
  await events.send("GET /events HTTP/1.1\r\nhost: localhost\r\n\r\n").waitFor(/: listening/);

  const added = await example.request("/notes", { method: "POST", body: "it's milk" });
  assert.deepEqual([added.status, added.json()], [201, { id: "1", text: "it's milk" }]);
  assert.equal((await example.request("/notes", { method: "POST", body: "" })).status, 400);
  assert.equal((await example.request("/notes")).text, `${added.text}\n`);
  await events.waitFor(/event: added\ndata: 1\n/);
});
