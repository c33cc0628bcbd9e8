// An app is somebody's own Node program, and is assumed to be broken into one day.
//
// It holds its own variables and data, and nothing of Redoubt's. The launcher has confined it before Node starts, and
// native/preload stands in for its ports. This file is loaded ahead of its script, in each of its processes and
// threads, on any Node from version 20 on. It only adds conveniences, and nothing depends on it for safety.
import { isMainThread } from "node:worker_threads";
import { writeOutputSynchronously } from "../../base/output.compat.ts";
import { reportPortsOfFailedLookups } from "../../sandbox/peer-reports.compat.ts";
import { supportDebugging } from "./debugging.ts";
import { announceTlsServers, keepMemoryUsage, keepTitle } from "./node.compat.ts";
import { supportTypeScript } from "./typescript/detect.ts";

if (isMainThread) {
  writeOutputSynchronously();
  supportDebugging();
}
keepTitle();
announceTlsServers();
keepMemoryUsage();
reportPortsOfFailedLookups();
supportTypeScript();
