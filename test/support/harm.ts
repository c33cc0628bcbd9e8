import assert from "node:assert/strict";

/** Fails if the log tells of a worker that crashed, was killed or ran into its sandbox. */
export function assertUnharmed(server) {
  const harm = /uncaught|restarting|denied|killed|a connection failed/i;
  assert.deepEqual(
    server.logs.filter(({ msg }) => harm.test(msg)),
    [],
  );
}
