import type { Channel } from "../channel.ts";
import type { Body } from "../messages.ts";
import { shortened } from "../parent-link.ts";

type Line = Body<"relayLog">;

const MAX_LINE = 512 * 1024;
const MAX_WAITING = 4 * 1024 * 1024;

/** Log lines on their way to the front. They wait while the next hop is out of reach, and what does not fit is counted. */
export class LogQueue {
  readonly #lines: Line[] = [];
  #size = 0;
  #dropped = 0;

  add(line: Line): void {
    const text = JSON.stringify(line);
    if (text.length > MAX_LINE) return this.add({ level: line.level, message: shortened(text), fields: {} });
    if (this.#size + text.length > MAX_WAITING) {
      this.#dropped++;
    } else {
      this.#size += text.length;
      this.#lines.push(line);
    }
  }

  flush(next: Channel): void {
    if (next.isBehind) return;
    for (const line of this.#lines.splice(0)) next.tell("relayLog", line);
    const dropped = this.#dropped;
    if (dropped > 0) {
      const message = `${dropped} lines are only in this minion's own log`;
      next.tell("relayLog", { level: "warn", message, fields: { dropped } });
    }
    this.#size = 0;
    this.#dropped = 0;
  }
}
