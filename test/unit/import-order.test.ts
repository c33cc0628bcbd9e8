// Holds the layout that docs/internals/architecture.md describes. Type imports count like any other.
import assert from "node:assert/strict";
import { globSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { repository } from "../support/server.ts";

const LAYERS = ["base", "native", "settings", "sandbox", "ipc", "policies", "api", "processes", "cli"];

const sources = globSync(`{${LAYERS}}/**/*.ts`, { cwd: repository, exclude: ["cli/template/**"] });

/** Static, dynamic, type-only and bare imports, and re-exports. */
function importsIn(text) {
  return [...text.matchAll(/(?:\bfrom|\bimport|\brequire)\s*\(?\s*["'`](\.{1,2}\/[^"'`]+)["'`]/g)].map(
    ([, path]) => path,
  );
}

const edges = sources.flatMap((from) =>
  importsIn(readFileSync(join(repository, from), "utf8")).map((path) => ({ from, to: join(dirname(from), path) })),
);

/** Takes the two paths as lists of names. */
function offenders(isForbidden) {
  return edges
    .filter(({ from, to }) => isForbidden(from.split("/"), to.split("/")))
    .map(({ from, to }) => `${from} imports ${to}`);
}

test("every form of import is seen", () => {
  const text = `import type { A } from "./a.ts"; import "../b.ts"; export * from "./c.ts"; await import("./d.ts");
    let e: import("./e.ts").E; import {\n f,\n} from './f.ts'; import fs from "node:fs";`;
  assert.deepEqual(importsIn(text), ["./a.ts", "../b.ts", "./c.ts", "./d.ts", "./e.ts", "./f.ts"]);
  for (const layer of LAYERS)
    assert.ok(
      sources.some((path) => path.startsWith(`${layer}/`)),
      `${layer} is empty`,
    );
});

test("a folder imports only from those above it", () => {
  assert.deepEqual(
    offenders(([from], [to]) => !LAYERS.slice(0, LAYERS.indexOf(from) + 1).includes(to)),
    [],
  );
});

test("no process imports another", () => {
  assert.deepEqual(
    offenders((from, to) => from[0] === "processes" && to[0] === "processes" && from[1] !== to[1]),
    [],
  );
});

test("the command line imports the parent through its index, and no other process", () => {
  assert.deepEqual(
    offenders((from, to) => from[0] === "cli" && to[0] === "processes" && to.join("/") !== "processes/parent/index.ts"),
    [],
  );
});

const WORKER = "processes/worker/";
/** "." stands for the files at the top of the worker. */
const WORKER_LAYERS = ["core", "runtime", "request", "transport", "endpoints", "routing", "."];

/** Imports within the worker, with the folder of each end. */
const workerEdges = edges
  .filter(({ from, to }) => from.startsWith(WORKER) && to.startsWith(WORKER))
  .map(({ from, to }) => ({
    text: `${from} imports ${to}`,
    from: dirname(from.slice(WORKER.length)),
    to: dirname(to.slice(WORKER.length)),
  }));

test("a layer of the worker imports only from those above it", () => {
  const layerOf = (folder) => folder.split("/")[0];
  const rankOf = (folder) => WORKER_LAYERS.indexOf(layerOf(folder));
  const present = sources.filter((path) => path.startsWith(WORKER)).map((path) => dirname(path.slice(WORKER.length)));
  assert.deepEqual(new Set(present.map(layerOf)), new Set(WORKER_LAYERS));
  assert.deepEqual(
    workerEdges.filter(({ from, to }) => rankOf(to) > rankOf(from)).map(({ text }) => text),
    [],
  );
});

test("the worker's folders form no cycle", () => {
  const between = workerEdges.filter(({ from, to }) => from !== to);
  function reachableFrom(folder) {
    const reached = new Set([folder]);
    for (const next of reached) for (const { from, to } of between) if (from === next) reached.add(to);
    return reached;
  }
  assert.deepEqual(
    between.filter(({ from, to }) => reachableFrom(to).has(from)).map(({ text }) => text),
    [],
  );
});
