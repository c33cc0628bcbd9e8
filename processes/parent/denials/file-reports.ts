// Answers native/preload/files.cc, which reports each file that a program was denied.
import { existsSync, constants as files, lstatSync } from "node:fs";
import { constants } from "node:os";
import { basename, dirname, join } from "node:path";
import { lazy } from "../../../base/lazy.ts";
import { isWithin, realPathOf } from "../../../base/paths.ts";
import { Broker, type BrokerHandler, type BrokerReply } from "../../../ipc/broker.ts";
import type { Plan } from "../../../sandbox/plan.ts";
import { openEnvironmentFile } from "../apps/environment-files.ts";
import type { Denials } from "./denials.ts";
import { FileRemedies } from "./file-remedies.ts";
import { FileStandIn } from "./file-stand-in.ts";

const { EEXIST, EROFS } = constants.errno;
const OPENS_TO_WRITE = files.O_WRONLY | files.O_RDWR | files.O_CREAT | files.O_TRUNC;

interface Report {
  /** What the call failed with, or 0 if it passed under `learn`. */
  error: number;
  flags: number;
  mode: number;
  path: string;
  other: string;
}

/** Takes over `fd`. */
export function answerFileReports(fd: number, plan: Plan, denials: Denials): Broker {
  const { isLearning = false, pretendsToWrite } = plan.application ?? {};
  const remedies = lazy(() => new FileRemedies(plan));
  const standIn = lazy(() => new FileStandIn(plan, remedies()));

  /** With its directory's real path. A name that is being removed or replaced is not followed. */
  const placed = (path: string): string => {
    const outside = join(plan.chroot ? plan.directory : "/", join("/", path));
    return join(realPathOf(dirname(outside)), basename(outside));
  };
  const isPretended = (path: string): boolean => pretendsToWrite?.some((top) => isWithin(path, top)) === true;
  const write = (path: string, error: number, directory: string = dirname(path)): void =>
    denials.file(isPretended(path) ? undefined : remedies().forWriting(path, directory, error === EROFS));

  /** The program sees its own error again, unless the handler has a better answer. */
  const on =
    (handle: (report: Report) => BrokerReply | undefined): BrokerHandler =>
    (payload) => {
      const [error, flags, mode] = [0, 4, 8].map((offset) => payload.readInt32LE(offset)) as [number, number, number];
      const [path = "", other = ""] = payload.toString("utf8", 12).split("\0");
      return handle({ error, flags, mode: mode & 0o777, path, other }) ?? { result: -error };
    };

  return new Broker(fd, {
    O: on(({ error, flags, mode, path }) => {
      const real = realPathOf(placed(path));
      const isOwn = !(flags & OPENS_TO_WRITE) && remedies().isGranted(real) && !remedies().isHidden(real);
      const variables = isOwn ? openEnvironmentFile(plan, real) : undefined;
      if (variables !== undefined) return { result: 0, socket: variables };
      const isMade = isLearning && standIn().hasMade(real);
      if (flags & OPENS_TO_WRITE) write(real, error);
      else denials.file(isMade || isLent(real) ? undefined : remedies().forReading(real));
      return isLearning ? standIn().open(real, flags, mode) : undefined;
    }),
    M: on(({ error, mode, path }) => {
      const real = placed(path);
      // A worker that may write nowhere is denied the call itself, even for a directory that is there.
      const exists = remedies().isGranted(real) && lstatSync(real, { throwIfNoEntry: false }) !== undefined;
      if (exists) denials.file();
      if (exists) return { result: -EEXIST };
      write(real, error, firstMissing(real));
      return isPretended(real) ? { result: 0 } : isLearning ? standIn().makeDirectory(real, mode) : undefined;
    }),
    U: on(({ error, path }) => {
      write(placed(path), error);
      return isLearning ? standIn().remove(placed(path)) : undefined;
    }),
    R: on(({ error, path, other }) => {
      const ends = [placed(path), placed(other)] as const;
      const denied = ends.filter((end) => !remedies().isGranted(end, "rw"));
      for (const end of denied.length > 0 ? denied : [ends[1]]) write(end, error);
      return isLearning ? standIn().rename(...ends) : undefined;
    }),
    W: on(({ error, path }) => void write(placed(path), error)),
    L: on(({ error, path }) => {
      const real = realPathOf(placed(path));
      if (!isLent(real) && (error !== 0 || !remedies().isGranted(real))) denials.file(remedies().forReading(real));
      return undefined;
    }),
    X: on(({ path }) => void denials.file(remedies().forStarting(path))),
  });

  /** A worker tries its code's own path first, and then borrows it from the parent. */
  function isLent(path: string): boolean {
    return !plan.policy.runtime && remedies().isGranted(path) && !remedies().isHidden(path);
  }
}

/** The highest directory that would have to be made for `path`. */
function firstMissing(path: string): string {
  return existsSync(dirname(path)) ? path : firstMissing(dirname(path));
}
