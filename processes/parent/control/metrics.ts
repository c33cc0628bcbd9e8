// Prometheus's text format. A client library would want to do the counting itself, and that happens in the workers.
import type { AppStatus, CertificateStatus, ProcessStatus, ResourceUsage } from "../../../ipc/control.ts";
import { LATENCY_BOUNDS, Slot, STATUS_CLASSES } from "../../../ipc/counters.ts";
import { totals, workerTotals } from "./totals.ts";

/** What follows the family's name, labels included, and the value. */
type Sample = [suffix: string, value: number];

function family(name: string, type: string, help: string, samples: Sample[] | number): string {
  const lines = typeof samples === "number" ? [` ${samples}`] : samples.map(([suffix, value]) => `${suffix} ${value}`);
  return `# HELP redoubt_${name} ${help}\n# TYPE redoubt_${name} ${type}\n${lines.map((line) => `redoubt_${name}${line}\n`).join("")}`;
}

function label(name: string, value: string | number): string {
  return `{${name}="${String(value).replace(/["\\]/g, "\\$&")}"}`;
}

/** A worker that drains has the same name as its successor, and a series may stand only once. */
function byProcess(
  processes: readonly ProcessStatus[],
  field: keyof ResourceUsage,
  combine: (...values: number[]) => number,
): Sample[] {
  return [...Map.groupBy(processes, ({ name }) => name)].flatMap(([name, group]): Sample[] => {
    const values = group.flatMap((each) => each[field] ?? []);
    return values.length > 0 ? [[label("process", name), combine(...values)]] : [];
  });
}

function sum(...values: number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

export function metricsText(
  workers: number,
  processes: readonly ProcessStatus[],
  certificates: readonly CertificateStatus[],
  apps: readonly AppStatus[],
): string {
  const counters = workerTotals.read();
  const at = (slot: number): number => counters[slot] ?? 0;
  let timed = 0;
  const buckets = [...LATENCY_BOUNDS, "+Inf"].map((bound, index): Sample => {
    timed += at(Slot.latencyBuckets + index);
    return [`_bucket${label("le", bound)}`, timed];
  });
  const classes = Array.from(
    { length: STATUS_CLASSES },
    (_, index): Sample => [label("status", `${index + 1}xx`), at(Slot.responses + index)],
  );
  // A name on two servers would repeat its series, so the earlier expiry stands for both.
  // With no certificate it is 0, so that an alert on the time left fires.
  const expiries = [...Map.groupBy(certificates, ({ domain }) => domain)].map(
    ([domain, group]): Sample => [
      label("domain", domain),
      Math.min(...group.map(({ expires }) => (expires ? Date.parse(expires) / 1000 : 0))),
    ],
  );

  return [
    family("requests_total", "counter", "Answered requests.", classes),
    family(
      "request_duration_seconds",
      "histogram",
      "From a request's head until its response is handed to the connection.",
      [...buckets, ["_sum", at(Slot.latencySeconds)], ["_count", timed]],
    ),
    family("connections", "gauge", "Open client connections.", at(Slot.connections)),
    family("tls_handshakes_total", "counter", "TLS handshakes that got as far as a hello.", [
      [label("outcome", "full"), at(Slot.handshakes)],
      [label("outcome", "resumed"), at(Slot.resumedHandshakes)],
      [label("outcome", "failed"), at(Slot.failedHandshakes)],
    ]),
    family("signing_duration_seconds", "summary", "What handshakes waited for keymgr.", [
      ["_sum", at(Slot.signingSeconds)],
      ["_count", at(Slot.signatures)],
    ]),
    family("queue_length", "gauge", "Work that waits for a pool.", [
      [label("pool", "pgsql"), at(Slot.waitingQueries)],
      [label("pool", "tasks"), at(Slot.waitingTasks)],
    ]),
    family("sandbox_denials_total", "counter", "System calls that no rule allowed.", totals.deniedCalls),
    family("denied_files_total", "counter", "Files and programs that an application was denied.", totals.deniedFiles),
    family(
      "denied_peers_total",
      "counter",
      "Connections and look-ups that an application was denied.",
      totals.deniedPeers,
    ),
    family(
      "access_log_dropped_total",
      "counter",
      "Access-log lines lost to a full ring or disk, or to a reader that is behind.",
      totals.droppedLogLines,
    ),
    family(
      "log_dropped_total",
      "counter",
      "Lines of the server's own log lost to a full disk, or to a reader that is behind.",
      totals.droppedServerLogLines,
    ),
    family("process_resident_memory_bytes", "gauge", "Resident memory.", byProcess(processes, "memory", sum)),
    family("process_open_fds", "gauge", "Open descriptors.", byProcess(processes, "descriptors", Math.max)),
    family(
      "process_max_fds",
      "gauge",
      "The limit on open descriptors.",
      byProcess(processes, "descriptorLimit", Math.min),
    ),
    family("workers", "gauge", "Workers that run, draining ones included.", workers),
    family("worker_deaths_total", "counter", "Workers that ended while they served.", totals.workerDeaths),
    family(
      "worker_replacements_total",
      "counter",
      "Workers replaced for exceeding worker_memory_max.",
      totals.workerReplacements,
    ),
    family(
      "app_instances",
      "gauge",
      "Instances of an app that take requests.",
      apps.map(({ name, serving }): Sample => [label("app", name), serving]),
    ),
    family(
      "app_deaths_total",
      "counter",
      "Instances that ended while they served.",
      apps.map(({ name, deaths }): Sample => [label("app", name), deaths]),
    ),
    family("reloads_total", "counter", "Reloads of the configuration.", [
      [label("outcome", "done"), totals.reloads],
      [label("outcome", "failed"), totals.failedReloads],
    ]),
    family(
      "certificate_expiry_timestamp_seconds",
      "gauge",
      "When the served certificate expires; 0 if there is none.",
      expiries,
    ),
  ].join("");
}
