// Configurations and programs for the tests of `app` blocks.
import { site } from "./server.ts";

/** A block for the program in the directory of that name. */
export function appBlock(name, lines = "") {
  return `app ${name} {\n directory ${name}\n ${/^\s*run /m.test(lines) ? "" : "run server.js"}\n ${lines}\n}`;
}

/** One worker, and each app under /NAME/. `apps` has further lines for each block, by name. */
export function siteWithApps(apps, { global = "", routes = "", ...options } = {}) {
  const entries = Object.entries(apps);
  return site({
    load: "",
    global: [global, ...entries.map(([name, lines]) => appBlock(name, lines))].join("\n"),
    routes: [routes, ...entries.map(([name]) => `proxy /${name}/ app:${name}/`)].join("\n"),
    ...options,
  });
}

/** An app that runs the function that is posted to it, and otherwise answers with `label` and its pid. */
export function obedientApp(label = "", more = "") {
  return `
const http = require("node:http");
const { text } = require("node:stream/consumers");
const server = http.createServer(async (req, res) => {
  if (req.method === "GET") return res.end(${JSON.stringify(label)} + " " + process.pid);
  const { code, args } = JSON.parse(await text(req));
  try {
    res.end(JSON.stringify({ value: await eval(code)(...args) }));
  } catch (error) {
    res.end(JSON.stringify({ value: "failed: " + (error.cause?.code ?? error.code ?? error.stack) }));
  }
});
server.listen(process.env.PORT);
${more}
`;
}

/** Runs `action` inside an obedient app, where it can use `require`, `req` and `server`. A throw gives "failed: CODE". */
export async function inApp(server, name, action, ...args) {
  const response = await server.request(`/${name}/`, {
    method: "POST",
    body: JSON.stringify({ code: String(action), args }),
  });
  if (response.status !== 200) throw new Error(`${name} answered ${response.status}:\n${server.transcript}`);
  return response.json().value;
}
