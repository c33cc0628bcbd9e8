// A socket hears only that something has changed. The page then asks for the notes, which checks its session again.
import { broadcast, type Handler, websocket } from "redoubt";
import { type Account, accountOf } from "./accounts.ts";

const topicOf = (account: Account): string => `account ${account.id}`;

export const live: Handler = (req) => websocket({ open: (socket) => socket.subscribe(topicOf(accountOf(req))) });

/** Reaches the account's open pages, whichever workers they are connected to. */
export function announce(account: Account): void {
  broadcast("changed", { topic: topicOf(account) });
}
