import { type Directive, directivesIn } from "../directive.ts";
import type { MonitorPage } from "../model.ts";
import { exactPath } from "./patterns.ts";
import { newRoute } from "./routing.ts";

const SUMMARIES: Record<MonitorPage, string> = {
  metrics: "Serves Prometheus metrics, summed over all workers.",
  health: "Answers 200 for as long as a worker can answer.",
  readiness: "Answers 200 if the server can serve every domain, and otherwise 503 with the reasons.",
};

export const monitoringDirectives: Directive[] = Object.entries(SUMMARIES).flatMap(([page, summary]) =>
  directivesIn("domain", {
    [page]: {
      usage: "/PATH [AUTHENTICATION]",
      summary,
      apply(args, domain) {
        const path = exactPath(args, args.word());
        const route = newRoute(args.at, "exact", path, { kind: "monitor", page: page as MonitorPage });
        domain.routes.push({ ...route, methods: ["GET"], authenticate: args.more ? args.word() : undefined });
      },
    },
  }),
);
