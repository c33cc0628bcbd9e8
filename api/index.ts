// What applications import from "redoubt".

export type { ForwardedSignal } from "../base/signals.ts";
export { background, type Coroutine, type CoroutineOptions, coroutines } from "./background.ts";
export type * from "./configuration.ts";
export * from "./cookie-session.ts";
export {
  type Database,
  type DatabaseConnection,
  DatabaseError,
  type DatabaseNotification,
  type DatabaseOptions,
  type DatabaseSubscription,
  db,
  type Queryable,
  type QueryOptions,
  type QueryResult,
  type Row,
  type RowStreamOptions,
} from "./db.ts";
export { type EventStream, type EventStreamOptions, eventStream, type ServerEvent } from "./event-stream.ts";
export * from "./file.ts";
export * from "./gather.ts";
export { type Html, type HtmlValue, html, unsafeHtml } from "./html.ts";
export * from "./http-auth.ts";
export { findJson, JsonError, type JsonTypes, type JsonValue, parseJson } from "./json.ts";
export * from "./json-rpc.ts";
export { type Hooks, makeBusy, on, persistent, shutdown } from "./life-cycle.ts";
export * from "./lock.ts";
export { log } from "./log.ts";
export { type Mail, type Mailbox, mailbox } from "./mailbox.ts";
export {
  type Email,
  type EmailAddress,
  type EmailReceipt,
  type FetchOptions,
  fetch,
  OutboundError,
  type OutboundErrorCode,
  type OutboundOptions,
  type OutboundTls,
  sendEmail,
} from "./outbound.ts";
export { Queue } from "./queue.ts";
export type * from "./raw.ts";
export { type Body, type Reply, type ReplyHeaders, type Result, reply } from "./reply.ts";
export * from "./request.ts";
export { type State, type Step, stateMachine, type Transition } from "./state-machine.ts";
export { type Task, type TaskChannel, type TaskModule, type TaskOptions, type TaskState, taskModule } from "./task.ts";
export * from "./websocket.ts";
export * from "./worker.ts";
