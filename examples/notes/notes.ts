import { db, type Html, type Reply, type Request, RequestError, reply } from "redoubt";
import { type Account, accountOf } from "./accounts.ts";
import { announce } from "./live.ts";
import { homePage, type Note, noteList } from "./pages.ts";

export function isNoteText(value: string): boolean {
  return value.trim() !== "" && value.length <= 10_000;
}

export async function home(req: Request): Promise<Html> {
  const account = accountOf(req);
  return homePage(account.name, await notesOf(account));
}

export async function list(req: Request): Promise<Html> {
  return noteList(await notesOf(accountOf(req)));
}

export async function add(req: Request): Promise<Reply> {
  const account = accountOf(req);
  const file = (await req.files("attachment")).find(({ filename }) => filename !== "");
  await db("main").query("insert into notes.note (owner, text, filename, attachment) values ($1, $2, $3, $4)", [
    account.id,
    req.param("text"),
    file?.filename,
    await file?.bytes(),
  ]);
  return changed(account);
}

export async function remove(req: Request): Promise<Reply> {
  const account = accountOf(req);
  await db("main").query("delete from notes.note where id = $1 and owner = $2", [req.captures[0], account.id]);
  return changed(account);
}

export async function download(req: Request): Promise<Reply> {
  const { rows } = await db("main").query<{ filename: string; attachment: Buffer }>(
    "select filename, attachment from notes.note where id = $1 and owner = $2 and attachment is not null",
    [req.captures[0], accountOf(req).id],
  );
  if (!rows[0]) throw new RequestError(404, "there is no such attachment");
  // Always saved and never shown, since an uploaded page would run as this site.
  const name = Buffer.from(rows[0].filename).toString("hex").replace(/../g, "%$&");
  return reply(200, rows[0].attachment, { "content-disposition": `attachment; filename*=UTF-8''${name}` });
}

async function notesOf(account: Account): Promise<Note[]> {
  const { rows } = await db("main").query<Note>(
    "select id, text, filename, length(attachment) as size, written from notes.note where owner = $1 order by id desc",
    [account.id],
  );
  return rows;
}

function changed(account: Account): Reply {
  announce(account);
  return reply(303, undefined, { location: "/" });
}
