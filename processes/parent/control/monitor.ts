import { X509Certificate } from "node:crypto";
import type { CertificateStatus, ProcessStatus, Status } from "../../../ipc/control.ts";
import { Slot } from "../../../ipc/counters.ts";
import type { Credentials } from "../../../ipc/messages.ts";
import { secretsOf } from "../../../sandbox/secrets.ts";
import { domainId, tlsDomains } from "../../../settings/queries.ts";
import type { Certificates } from "../certificates.ts";
import { Child } from "../child.ts";
import type { ClusterNode } from "../cluster/node.ts";
import type { Generation } from "../generation.ts";
import type { Keymgr } from "../keymgr.ts";
import type { Fleet } from "../worker-services.ts";
import { metricsText } from "./metrics.ts";
import { requestsIn, workerTotals } from "./totals.ts";

export interface Watched extends Pick<Fleet, "generations" | "serving"> {
  file: string;
  keymgr: Keymgr;
  certificates: Certificates;
  node: ClusterNode | undefined;
}

/** Describes the running server, to the operator's commands and to the monitoring endpoints. It changes nothing. */
export class Monitor {
  readonly #watched: Watched;
  readonly #expiries = new WeakMap<Credentials, string>();

  constructor(watched: Watched) {
    this.#watched = watched;
  }

  status(): Status {
    const serving = this.#watched.serving();
    return {
      pid: process.pid,
      file: this.#watched.file,
      listeners: [...new Set(serving?.listeners.map(({ url }) => url))],
      requests: requestsIn(workerTotals()),
      processes: [
        { name: "parent", pid: process.pid, uptime: process.uptime() },
        ...Child.living().map((child) => this.#describe(child)),
      ],
      certificates: this.#certificates(serving),
      minions: this.#watched.node?.minions?.(),
      secrets: serving ? secretsOf(serving.settings) : [],
    };
  }

  metrics(): string {
    const workers = this.#watched.generations().flatMap((generation) => generation.workers);
    return metricsText(workers.length, this.#certificates(this.#watched.serving()));
  }

  /** Why a balancer should send no new clients here. Anyone may read them, so they name no domain. */
  obstacles(): string[] {
    const serving = this.#watched.serving();
    if (serving?.state !== "serving") return ["the server is starting or stopping"];
    const certificates = this.#certificates(serving);
    const minions = this.#watched.node?.minions?.();
    return [
      ...(minions?.every(({ workers }) => workers === 0) ? ["no minion is serving"] : []),
      ...(certificates.length > 0 && !this.#watched.keymgr.isRunning ? ["keymgr is not running"] : []),
      ...(certificates.some(({ expires }) => !expires) ? ["a domain has no certificate yet"] : []),
      ...(certificates.some(({ expires = "" }) => Date.parse(expires) < Date.now())
        ? ["a certificate has expired"]
        : []),
    ];
  }

  #describe(child: Child): ProcessStatus {
    const { name, pid = 0, plan, startedAt } = child;
    const basics = {
      name,
      pid,
      uptime: (performance.now() - startedAt) / 1000,
      root: plan.chroot ? plan.directory : undefined,
    };
    for (const { workers, number, state } of this.#watched.generations()) {
      const counters = workers.find((worker) => worker.child === child)?.counters;
      if (counters)
        return {
          ...basics,
          generation: number,
          state,
          connections: counters[Slot.connections],
          requests: requestsIn(counters),
        };
    }
    return basics;
  }

  #certificates(generation: Generation | undefined): CertificateStatus[] {
    if (!generation) return [];
    return tlsDomains(generation.settings).map((domain) => {
      const credentials = generation.credentials.get(domainId(domain));
      const expiryOf = ({ chain }: Credentials): string => new X509Certificate(chain).validToDate.toISOString();
      return {
        domain: domain.pattern,
        source: domain.acme ? "acme" : domain.certFile ? "file" : "self-signed",
        expires: credentials && this.#expiries.getOrInsertComputed(credentials, expiryOf),
        renewal: domain.acme ? this.#watched.certificates.renewalOf(domain.pattern) : undefined,
      };
    });
  }
}
