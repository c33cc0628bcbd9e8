import { X509Certificate } from "node:crypto";
import type { AppStatus, CertificateStatus, Location, ProcessStatus, Status } from "../../../ipc/control.ts";
import { Slot } from "../../../ipc/counters.ts";
import type { Credentials } from "../../../ipc/messages.ts";
import { manifest } from "../../../native/installation.ts";
import { secretsOf } from "../../../sandbox/secrets.ts";
import { domainId, tlsDomains } from "../../../settings/queries.ts";
import type { Apps } from "../apps/apps.ts";
import type { Certificates } from "../certificates.ts";
import { Child } from "../child.ts";
import type { ClusterNode } from "../cluster/node.ts";
import type { Generation } from "../generation.ts";
import type { Keymgr } from "../keymgr.ts";
import { isOutOfDescriptors, usageOf } from "../resources.ts";
import type { Upgrade } from "../upgrade/upgrade.ts";
import type { Fleet } from "../worker-services.ts";
import { metricsText } from "./metrics.ts";
import { requestsIn, totals, workerTotals } from "./totals.ts";

export interface Watched extends Pick<Fleet, "generations" | "serving"> {
  locations(): { current: Location; next: Location };
  upgrade: Upgrade;
  keymgr: Keymgr;
  apps: Apps;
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
    const { node } = this.#watched;
    const { current, next } = this.#watched.locations();
    return {
      pid: process.pid,
      version: manifest.version,
      upgrade: this.#watched.upgrade.status,
      ...current,
      next,
      listeners: [...new Set(serving?.listeners.map(({ url }) => url))],
      requests: requestsIn(workerTotals.read()),
      processes: this.#processes(),
      certificates: this.#certificates(serving),
      apps: this.#apps(),
      isMinion: node && !node.minions,
      minions: node?.minions?.(),
      secrets: serving ? secretsOf(serving.settings) : [],
    };
  }

  metrics(): string {
    const workers = this.#watched.generations().flatMap((generation) => generation.workers);
    return metricsText(workers.length, this.#processes(), this.#certificates(this.#watched.serving()), this.#apps());
  }

  /** The reasons why a balancer should send no new clients here. Anyone may read them, so they name no domain. */
  obstacles(): string[] {
    const serving = this.#watched.serving();
    if (serving?.state !== "serving") return ["the server is starting or stopping"];
    const certificates = this.#certificates(serving);
    const minions = this.#watched.node?.minions?.();
    const { noAccept } = serving.settings.workers;
    const accepting = serving.activeWorkers.filter(({ id }) => !noAccept.includes(id));
    const isExhausted =
      accepting.length > 0 && accepting.every(({ child }) => isOutOfDescriptors(usageOf(child.pid ?? 0)));
    return [
      ...(isExhausted ? ["every worker is out of descriptors"] : []),
      ...(this.#watched.apps.current.values().some(({ isDown }) => isDown) ? ["an app is not running"] : []),
      ...(minions?.every(({ workers }) => workers === 0) ? ["no minion is serving"] : []),
      ...(certificates.length > 0 && !this.#watched.keymgr.isRunning ? ["keymgr is not running"] : []),
      ...(certificates.some(({ expires }) => !expires) ? ["a domain has no certificate yet"] : []),
      ...(certificates.some(({ expires = "" }) => Date.parse(expires) < Date.now())
        ? ["a certificate has expired"]
        : []),
    ];
  }

  #processes(): ProcessStatus[] {
    return [
      { name: "parent", pid: process.pid, uptime: process.uptime(), ...usageOf(process.pid) },
      ...Child.living().map((child) => this.#describe(child)),
    ];
  }

  #describe(child: Child): ProcessStatus {
    const { name, pid = 0, plan, startedAt } = child;
    const basics = {
      name,
      pid,
      uptime: (performance.now() - startedAt) / 1000,
      root: plan.chroot ? plan.directory : undefined,
      ...usageOf(pid),
    };
    for (const generation of this.#watched.generations()) {
      const worker = generation.workers.find((each) => each.child === child);
      const counters = worker?.counters;
      if (!counters) continue;
      const state = generation.stateOf(worker);
      return {
        ...basics,
        generation: generation.number,
        state: state === "serving" && isOutOfDescriptors(basics) ? "out of descriptors" : state,
        connections: counters[Slot.connections],
        requests: requestsIn(counters),
      };
    }
    const instances = this.#watched.apps.generations.flatMap((generation) => [...generation.instances]);
    return { ...basics, state: instances.find(([instance]) => instance.child === child)?.[1] };
  }

  #apps(): AppStatus[] {
    return [...this.#watched.apps.current].map(([name, { plan, serving }]) => ({
      name,
      instances: plan.app.instances,
      serving,
      deaths: totals.appDeaths.get(name) ?? 0,
    }));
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
