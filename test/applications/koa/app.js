import { bodyParser } from "@koa/bodyparser";
import Router from "@koa/router";
import Database from "better-sqlite3";
import Koa from "koa";

const db = new Database("db/notes.sqlite");
db.pragma("journal_mode = WAL");
db.exec("create table if not exists notes (id integer primary key, text text not null)");

const router = new Router();
router.get("/notes", (ctx) => {
  ctx.body = db.prepare("select * from notes order by id").all();
});
router.post("/notes", (ctx) => {
  ctx.status = 201;
  ctx.body = db.prepare("insert into notes (text) values (?) returning *").get(ctx.request.body.text);
});

new Koa().use(bodyParser()).use(router.routes()).use(router.allowedMethods()).listen(3000);
