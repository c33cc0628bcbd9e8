import { isWithin } from "../../../base/paths.ts";

const MAX_LINES = 1000;

/** The lines that would have allowed what applications did under `learn`. */
class Learned {
  /** By the app's name, or undefined for workers. Each line may have a note. */
  readonly #lines = new Map<string | undefined, Map<string, string | undefined>>();

  add(app: string | undefined, line: string, note: string | undefined): void {
    const lines = this.#lines.getOrInsert(app, new Map());
    if (lines.size < MAX_LINES && !lines.has(line)) lines.set(line, note);
  }

  /** As they go into a configuration file. Empty if nothing would have been denied. */
  lines(): string[] {
    const blocks = [...this.#lines].map(([app, lines]) => {
      const needed = [...lines.keys()].filter((line) => !lines.keys().some((other) => covers(other, line))).sort();
      const written = needed.map((line) => {
        // Nobody connected, so the port is unknown.
        const text = / [A-Z]+$|:PATH$/.test(line) ? `# ${line}` : line;
        return lines.get(line) ? `${text}    # ${lines.get(line)}` : text;
      });
      return [app === undefined ? "# At the top level, for workers:" : `# In the block of app ${app}:`, ...written];
    });
    return blocks.sort().flatMap((block, index) => (index > 0 ? ["", ...block] : block));
  }
}

function covers(wider: string, line: string): boolean {
  if (wider === line) return false;
  if (line === "pledge proc" || line === "pledge exec") return wider === "pledge proc exec";
  // It comes with any path that may be written.
  if (line === "pledge flock") return /^data |^unveil .* rw$/.test(wider);
  const [, host] = /^(outbound \S+ )PORT$/.exec(line) ?? [];
  if (host) return wider.startsWith(host);
  const pathOf = (each: string): string | undefined => /^(?:data|unveil) "?(.*?)"?(?: rw?)?$/.exec(each)?.[1];
  const [top, path] = [pathOf(wider), pathOf(line)];
  if (top === undefined || path === undefined || (wider.endsWith(" r") && !line.endsWith(" r"))) return false;
  return top === "." ? !path.startsWith("/") : isWithin(path, top);
}

export const learned: Learned = new Learned();
