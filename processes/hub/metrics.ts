// The minions' part of a front's metrics. Their series have names of their own, so that no sum counts a request twice.
import { withTimeout } from "../../base/timing.ts";
import type { Member } from "./member.ts";

const TIMEOUT = 2000;
/** Scrapes can come from any client, so those within this time share one round of questions. */
const SHARED_FOR = 100;
/** All of it has to fit in a frame to the parent. */
const MAX_TEXT = 1536 * 1024;
/** A minion has no clients of its own. */
const ONLY_ON_FRONTS = /^(connections|tls_|signing_|certificate_|access_log_)/;
const HEAD = /^# HELP redoubt_(\w+) ([ -[\]-~]*)\n# TYPE redoubt_\1 (counter|gauge|histogram|summary)$/m;
const SAMPLE =
  /^redoubt_(\w+)(?:\{([a-z]\w*="[ !#-[\]-~]*"(?:,[a-z]\w*="[ !#-[\]-~]*")*)\})? (-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)$/;

interface Family {
  help: string;
  type: string;
  /** By series, since a series may stand only once. */
  samples: Map<string, string>;
}

type Minion = Pick<Member, "name" | "software" | "version" | "workers">;

export class MinionMetrics {
  /** A minion that does not answer is not asked again until it has. */
  readonly #questions = new WeakMap<Member, Promise<string>>();

  /** `version` is the one that the front offers. */
  async collect(members: readonly Member[], version: string | undefined): Promise<string> {
    const answers = members.map((member) => withTimeout(this.#ask(member), TIMEOUT, "late").catch(() => undefined));
    return mergeMetrics(members, await Promise.all(answers), version);
  }

  #ask(member: Member): Promise<string> {
    return this.#questions.getOrInsertComputed(member, () =>
      member.channel
        .ask("metrics", undefined)
        .finally(() => setTimeout(() => this.#questions.delete(member), SHARED_FOR)),
    );
  }
}

/** `texts` are the minions' own pages. Only well-formed lines are taken from them, and each gets its minion's name. */
export function mergeMetrics(
  minions: readonly Minion[],
  texts: readonly (string | undefined)[],
  offered?: string,
): string {
  const families = new Map<string, Family>();
  const gauge = (name: string, help: string, samples: [labels: string, value: number | boolean][]): void => {
    const series = samples.map(([labels, value]): [string, string] => [`redoubt_${name}${labels}`, `${Number(value)}`]);
    families.set(`redoubt_${name}`, { help, type: "gauge", samples: new Map(series) });
  };
  // One minion's excess must not cost the others theirs.
  const pages = texts.map((text) => (text !== undefined && text.length <= MAX_TEXT / texts.length ? text : undefined));
  gauge("minions", "Minions that serve.", [["", minions.filter(({ workers }) => workers.length > 0).length]]);
  gauge(
    "minion_up",
    "Whether a minion that has joined gave its metrics.",
    minions.map(({ name }, index) => [`{minion="${name}"}`, pages[index] !== undefined]),
  );
  gauge(
    "minion_outdated",
    "Whether it serves no version, or another than this front's.",
    minions.map(({ name, version }) => [`{minion="${name}"}`, version !== offered]),
  );
  gauge(
    "minion_info",
    "Its release of Redoubt, and the version that it serves.",
    minions.map(({ name, software, version = "" }) => [
      `{minion="${name}",release="${software}",version="${version.slice(0, 12)}"}`,
      1,
    ]),
  );
  const reserved = new Set(families.keys());
  for (const [index, { name }] of minions.entries()) addPage(families, reserved, name, pages[index] ?? "");

  const lines = [...families].flatMap(([name, { help, type, samples }]) => [
    `# HELP ${name} ${help}`,
    `# TYPE ${name} ${type}`,
    ...samples.entries().map((sample) => sample.join(" ")),
  ]);
  return `${lines.join("\n")}\n`;
}

function addPage(families: Map<string, Family>, reserved: ReadonlySet<string>, minion: string, page: string): void {
  for (const section of page.split(/^(?=# HELP )/m)) {
    const [, name, help = "", type = ""] = HEAD.exec(section) ?? [];
    if (!name || ONLY_ON_FRONTS.test(name) || reserved.has(`redoubt_minion_${name}`)) continue;
    const { samples } = families.getOrInsert(`redoubt_minion_${name}`, { help, type, samples: new Map() });
    const names = ["", "_bucket", "_sum", "_count"].map((suffix) => name + suffix);
    for (const line of section.split("\n")) {
      const [, series = "", labels, value = ""] = SAMPLE.exec(line) ?? [];
      if (!names.includes(series)) continue;
      const labelNames = ["minion=", ...(labels?.match(/\w+=(?=")/g) ?? [])];
      if (new Set(labelNames).size < labelNames.length) continue;
      samples.set(`redoubt_minion_${series}{minion="${minion}"${labels ? `,${labels}` : ""}}`, value);
    }
  }
}
