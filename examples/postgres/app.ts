import { DatabaseError, db, on, type Reply, type Request, reply } from "redoubt";

interface Note {
  /** A bigint comes as a string, which holds all of it. */
  id: string;
  text: string;
}

const main = db("main");

// Every worker runs this as it starts, so they take turns.
on("start", () =>
  main.transaction(async (transaction) => {
    await transaction.query("select pg_advisory_xact_lock(1)");
    await transaction.query(`create table if not exists note (
    id bigint generated always as identity primary key,
    text text not null constraint not_empty check (text <> '')
  )`);
  }),
);

export async function notes(req: Request): Promise<Reply> {
  if (req.method === "POST") return add(await req.text());
  return reply(200, allNotes(), { "content-type": "application/x-ndjson" });
}

async function add(text: string): Promise<Reply> {
  try {
    return await main.transaction(async (transaction) => {
      const { rows } = await transaction.query<Note>("insert into note (text) values ($1) returning *", [text]);
      // Delivered only if the transaction commits.
      await transaction.query("select pg_notify('notes', $1)", [rows[0]?.id]);
      return reply(201, rows[0]);
    });
  } catch (error) {
    if (error instanceof DatabaseError && error.constraint === "not_empty") return reply(400, "a note needs text\n");
    throw error;
  }
}

async function* allNotes(): AsyncGenerator<string> {
  for await (const note of main.stream<Note>("select * from note order by id")) yield `${JSON.stringify(note)}\n`;
}

export function events(): Reply {
  return reply(200, additions(), { "content-type": "text/event-stream" });
}

async function* additions(): AsyncGenerator<string> {
  using subscription = await main.listen("notes");
  yield ": listening\n\n";
  for await (const { missed, payload } of subscription) {
    yield missed ? "event: reload\ndata:\n\n" : `event: added\ndata: ${payload}\n\n`;
  }
}
