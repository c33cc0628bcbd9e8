// Stands in for a worker in an audit: under a worker's sandbox, it makes each attempt. It runs no application code.
import { connectToParent } from "../../ipc/parent-link.ts";
import { type Actions, type Attempt, actions, outcomesOf } from "../../sandbox/attempts.ts";
import { insideJail } from "../../sandbox/enter.ts";
import { borrowedFiles } from "./runtime/application/borrowed-files.ts";

const inJail = (attempt: Attempt): Attempt => ({ ...attempt, target: insideJail(attempt.target) ?? attempt.target });

const workerActions: Actions = {
  ...actions,
  read: (attempt) => actions.read(inJail(attempt)),
  write: (attempt) => actions.write(inJail(attempt)),
  borrow: ({ target }) => borrowedFiles.read(target),
};

connectToParent({
  probe({ attempts }, lender) {
    borrowedFiles.attach(lender);
    return outcomesOf(attempts, workerActions);
  },
});
