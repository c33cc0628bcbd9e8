import { taskStarter } from "../../../../api/task.ts";
import type { Assignment } from "../../../../ipc/messages.ts";
import { ThreadPool } from "./pool.ts";
import { startThread } from "./thread.ts";

export function setUpTasks(assignment: Assignment): void {
  const pool = new ThreadPool(assignment.settings.tasks.threads, (log) => startThread(assignment, log));
  taskStarter.provide((...args) => pool.start(...args));
}
