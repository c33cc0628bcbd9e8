// Keeps the clients busy while something happens, and then settles the accounts.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { withTimeout } from "../../base/timing.ts";
import { until } from "../support/wait.ts";
import { createClients } from "./clients.ts";

/** Between a client's requests. */
const PAUSE = 10;
const PATIENCE = 30_000;

export class Traffic {
  responses = 0;
  /** Requests that a fault was allowed to cost. */
  excused = 0;
  #site;
  #clients = [];

  constructor(site) {
    this.#site = site;
  }

  /** Resolves once every client has had `count` more steps go right. */
  flows(count = 3) {
    const targets = this.#clients.map(({ successes }) => successes + count);
    const behind = () => this.#clients.filter(({ successes }, index) => successes < targets[index]);
    return until(
      () => behind().length === 0,
      () => `answers for ${behind().map(({ client }) => client.kind)}:\n${this.#site.server.transcript}`,
    );
  }

  /**
   * Runs `action` under load. It may resolve with a function that excuses failures; any other failure throws, and so
   * does an access log that differs from the responses. All connections are closed afterwards.
   */
  async during(action) {
    const { disk, server } = this.#site;
    const droppedBefore = disk.dropped;
    const loggedBefore = disk.lines + droppedBefore;
    const failures = [];
    const stop = new AbortController();
    this.#clients = createClients(this.#site).map((client) => ({ client, successes: 0 }));
    const running = this.#clients.map((each) => keepBusy(each, failures, stop.signal));
    let excuses;
    try {
      await this.flows();
      excuses = await action();
      await this.flows();
    } finally {
      stop.abort();
      await Promise.all(running);
    }
    const unexcused = failures.filter((failure) => !excuses?.(failure));
    assert.equal(unexcused.length, 0, `${JSON.stringify(unexcused.slice(0, 5))}\n${server.transcript}`);

    const responses = this.#clients.reduce((sum, { client }) => sum + client.responses, 0);
    const logged = () => disk.lines + disk.dropped - loggedBefore;
    const tally = () => `${responses} responses in the log, which accounts for ${logged()}`;
    await until(() => logged() >= responses, tally);
    // A worker may have logged a response and died before sending it.
    const unanswered = failures.filter(({ status }) => !status).length;
    assert.ok(logged() <= responses + unanswered, `expected ${tally()}`);
    if (!disk.wasFull) assert.equal(disk.dropped, droppedBefore, "log lines were dropped though the disk had room");
    disk.rotate();
    this.responses += responses;
    this.excused += failures.length;
  }
}

async function keepBusy(tally, failures, signal) {
  const { client } = tally;
  for (let number = 1; !signal.aborted; number++) {
    const outcomes = await Promise.allSettled(
      client.step(number).map((each) => withTimeout(each, PATIENCE, "no answer")),
    );
    const errors = outcomes.flatMap(({ reason }) => reason ?? []);
    for (const { message, status } of errors) failures.push({ kind: client.kind, port: client.port, status, message });
    if (errors.length === 0) tally.successes++;
    await sleep(PAUSE);
  }
  client.close();
}
