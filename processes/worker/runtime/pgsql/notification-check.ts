// A pooler in transaction mode accepts LISTEN and then delivers nothing. Only a trial tells it from one that does.
import { randomUUID } from "node:crypto";
import { DatabaseError } from "../../../../api/db.ts";
import { messageOf } from "../../../../base/errors.ts";
import { log } from "../../../../base/log.ts";
import { within } from "../../../../base/timing.ts";
import { quoted } from "../../../../settings/errors.ts";
import type { Target } from "./connect.ts";
import { SqlState } from "./driver.ts";
import { Session } from "./session.ts";

/** Always the same, so that trials cannot pile channels up on a pooler's connections. */
const CHANNEL = "redoubt_check";
const PATIENCE = 3000;

/** Throws if a notification from another session does not reach this one while it is idle. */
export async function checkNotifications(session: Session, target: Target): Promise<void> {
  const token = randomUUID();
  const arrival = Promise.withResolvers<void>();
  let hasArrived = false;
  session.onNotification = ({ payload }) => {
    hasArrived ||= payload === token;
    if (hasArrived) arrival.resolve();
  };
  await run(session, `listen ${CHANNEL}`);
  const isSent = await notify(target, token);
  if (isSent) await within(arrival.promise, PATIENCE);
  const isLost = isSent && !hasArrived;
  await run(session, `unlisten ${CHANNEL}`);
  if (!isLost) return;
  throw new DatabaseError(
    SqlState.unsupported,
    `the database ${quoted(target.name)} is behind a pooler that passes on no notifications, as in transaction mode; ` +
      "listen on a database that names the server itself, or a pooler in session mode",
  );
}

/** Resolves with whether it could. In session mode, the listener may have taken the pooler's last connection. */
async function notify(target: Target, token: string): Promise<boolean> {
  let sender: Session | undefined;
  try {
    sender = await Session.open({ ...target, connectTimeout: PATIENCE });
    await run(sender, `notify ${CHANNEL}, '${token}'`);
    return true;
  } catch (error) {
    log.warn(`cannot check that the pooler of ${quoted(target.name)} passes notifications on: ${messageOf(error)}`);
    return false;
  } finally {
    sender?.close();
  }
}

function run(session: Session, text: string): Promise<unknown> {
  return session.run({ text }, AbortSignal.timeout(PATIENCE));
}
