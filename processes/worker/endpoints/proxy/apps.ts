// Takes requests to the instances of apps, of which the parent keeps each worker informed.
import { log, ThrottledLog } from "../../../../base/log.ts";
import type { Body, Dispatcher } from "../../../../ipc/messages.ts";
import type { Domain, Settings, Target } from "../../../../settings/model.ts";
import type { Endpoint, Exchange } from "../../core/exchange.ts";
import { AppPort, type AppUpstream } from "./app-port.ts";
import { Balancer } from "./balancer.ts";
import { healthChecks } from "./health-check.ts";
import { ProxyRequest } from "./proxy-request.ts";

const failures = new ThrottledLog("apps", log.error);

/** What is known of one app. */
class AppRoute {
  /** A place for each instance. */
  slots: (AppPort | undefined)[] = [];
  isStarting = false;
  overlaps = true;
  /** Each is called when the slots have changed. */
  readonly watchers: (() => void)[] = [];
  /** Each sends a request that waits for an instance on its way. */
  readonly waiting = new Set<() => void>();
}

export class AppProxies {
  readonly #ports = new Map<number, AppPort>();
  readonly #routes = new Map<string, AppRoute>();

  readonly dispatcher: Dispatcher = {
    appPort: (description, fd) => {
      const port = new AppPort(description, fd);
      this.#ports.set(description.id, port);
      port.drained.then(() => this.#ports.delete(description.id));
    },
    routeApp: (route) => this.#reroute(route),
    drainAppPorts: async ({ ids }) => void (await Promise.all(ids.map((id) => this.#ports.get(id)?.drained))),
  };

  createEndpoint(
    prefix: string,
    { name, path }: Extract<Target, { kind: "app" }>,
    domain: Domain,
    { proxy }: Settings,
  ): Endpoint {
    const route = this.#routeOf(name);
    const balancer = new Balancer<AppUpstream>(domain.proxy?.balance ?? "client", []);

    const addUpstream = (port: AppPort): AppUpstream => {
      const upstream = port.createUpstream(path, proxy);
      healthChecks.add(upstream, domain);
      return upstream;
    };
    const update = (): void => {
      const known = balancer.slots;
      balancer.slots = route.slots.map(
        (port) => port && (known.find((each) => each?.port === port) ?? addUpstream(port)),
      );
    };
    route.watchers.push(update);
    update();

    const forward = (exchange: Exchange): void => {
      if (!route.slots.some(Boolean)) {
        return route.isStarting ? wait(exchange) : refuse(exchange, 503, `app ${name} is not running`);
      }
      const candidates = balancer.candidatesFor(exchange);
      if (route.overlaps || !isEventStream(exchange)) candidates[0]?.port.hold(exchange);
      new ProxyRequest(exchange, prefix, candidates).start();
    };

    const wait = (exchange: Exchange): void => {
      const stopWaiting = (): void => {
        clearTimeout(timer);
        route.waiting.delete(resume);
      };
      const resume = (): void => {
        stopWaiting();
        forward(exchange);
      };
      const timer = setTimeout(refuse, proxy.timeout, exchange, 504, `app ${name} did not start within proxy_timeout`);
      route.waiting.add(resume);
      exchange.onFinish(stopWaiting);
    };

    return (exchange) => {
      if (exchange.method.toUpperCase() === "CONNECT") exchange.respond(501);
      else if (!exchange.isFinished) forward(exchange);
    };
  }

  #routeOf(app: string): AppRoute {
    return this.#routes.getOrInsertComputed(app, () => new AppRoute());
  }

  #reroute({ app, ids, isStarting, overlaps }: Body<"routeApp">): void {
    const route = this.#routeOf(app);
    const previous = route.slots;
    Object.assign(route, { isStarting, overlaps, slots: ids.map((id) => this.#ports.get(id ?? 0)) });
    for (const watcher of route.watchers) watcher();
    // Others' requests must not wait for streams that never end.
    for (const port of previous) if (!route.slots.includes(port)) port?.retire(overlaps);
    if (isStarting && !route.slots.some(Boolean)) return;
    for (const resume of [...route.waiting]) resume();
  }
}

function isEventStream(exchange: Exchange): boolean {
  return exchange.method === "GET" && exchange.header("accept") === "text/event-stream";
}

function refuse(exchange: Exchange, status: number, reason: string): void {
  failures.write(reason, { method: exchange.method, path: exchange.path });
  exchange.fail(status);
}
