// The servers that are measured, each with one worker on one CPU. All offer TLS 1.3 with the same certificates.
import type { ChildProcess } from "node:child_process";
import { proxies } from "./proxies.ts";
import { app, REDOUBT, type Testbed } from "./testbed.ts";

/** A listener's name says what is on it. `crowded` has 100 domains, the last with 1,000 routes. */
export const LISTENERS = ["plain", "tls", "rsa", "logged", "loggedTls", "crowded"] as const;
export type Listener = (typeof LISTENERS)[number];
export type Ports = Record<Listener, number>;

export function keyOf(listener: Listener): "p256" | "rsa" | undefined {
  return listener === "rsa" ? "rsa" : listener === "tls" || listener === "loggedTls" ? "p256" : undefined;
}

/** Returns the processes whose time counts. `database` is empty unless some scenario needs one. */
export type Start = (testbed: Testbed, ports: Ports, database: string) => ChildProcess | ChildProcess[];

const HELLO = "Hello, World!";
const JSON_BODY = JSON.stringify({ message: HELLO });
const times = (count: number, line: (index: number) => string): string =>
  Array.from({ length: count }, (_, index) => line(index)).join("\n");

export function route(path: string, handler: string = "hello"): string {
  return `route ${path} {\nhandler ${handler}\n}`;
}

const redoubt: Start = (testbed, ports, database) => {
  const blocks = LISTENERS.map((name) => {
    const key = keyOf(name);
    const server = `server ${name} {\nbind 127.0.0.1 ${ports[name]}\ntls ${key ? "yes" : "no"}\n}`;
    const domain = (pattern: string, body: string): string => `domain ${pattern} {\nattach ${name}\n${body}\n}`;
    if (name === "crowded") {
      const others = times(99, (index) => domain(`site${index}.test`, route("/hello")));
      return `${server}\n${others}\n${domain("127.0.0.1", `${times(999, (index) => route(`/page${index}`))}\n${route("/hello")}`)}`;
    }
    const lines = [
      key ? `certfile keys/${key}.crt\ncertkey keys/${key}.key` : "",
      name.startsWith("logged") ? "accesslog redoubt.log" : "",
      ...["hello", "json", "session", "orders", "query", "echo"].map((handler) => route(`/${handler}`, handler)),
      route("^/users/([^/]+)$", "user"),
      "filemap /www/ www",
    ];
    return `${server}\n${domain("*", lines.join("\n"))}`;
  });
  const pgsql = database && `pgsql main ${database}\npgsql_conn_max 4`;
  testbed.write("redoubt.conf", `workers 1\nload "${app("redoubt")}"\n${pgsql}\n${blocks.join("\n")}`);
  return testbed.launch([REDOUBT, "run", "-q", "-c", "redoubt.conf"]);
};

const nginx: Start = (testbed, ports) => {
  const servers = LISTENERS.map((name) => {
    const key = keyOf(name);
    return `server {
      listen 127.0.0.1:${ports[name]} ${key ? "ssl http2" : ""};
      ${key ? `ssl_certificate keys/${key}.crt; ssl_certificate_key keys/${key}.key;` : ""}
      access_log ${name.startsWith("logged") ? "nginx.log combined" : "off"};
      location = /hello { return 200 "${HELLO}"; }
      location = /json { default_type application/json; return 200 '${JSON_BODY}'; }
      location /www/ { root .; }
    }`;
  });
  testbed.write(
    "nginx.conf",
    `daemon off; worker_processes 1; pid nginx.pid; events {}
    http {
      keepalive_requests 1000000000; sendfile on; tcp_nopush on; open_file_cache max=100;
      ssl_protocols TLSv1.3; ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256;
      ${["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${kind};`).join(" ")}
      ${servers.join("\n")}
    }`,
  );
  return testbed.launch(["nginx", "-e", "stderr", "-p", testbed.directory, "-c", "nginx.conf"]);
};

/** It cannot answer with a constant, so it serves the two bodies from files. */
const h2o: Start = (testbed, ports) => {
  testbed.write("hello.txt", HELLO);
  testbed.write("hello.json", JSON_BODY);
  const listen = (["plain", "tls", "rsa"] as const).map((name) => {
    const key = keyOf(name);
    const ssl = key
      ? `, ssl: {certificate-file: keys/${key}.crt, key-file: keys/${key}.key, ocsp-update-interval: 0}`
      : "";
    return `listen: {host: 127.0.0.1, port: ${ports[name]}${ssl}}`;
  });
  const paths = "{/hello: {file.file: hello.txt}, /json: {file.file: hello.json}, /www: {file.dir: www}}";
  testbed.write("h2o.conf", `num-threads: 1\n${listen.join("\n")}\nhosts: {default: {paths: ${paths}}}\n`);
  return testbed.launch(["h2o", "-c", "h2o.conf"]);
};

const caddy: Start = (testbed, ports) => {
  const sites = (["plain", "tls"] as const).map(
    (name) => `${name === "tls" ? "https" : "http"}://:${ports[name]} {
      bind 127.0.0.1
      ${name === "tls" ? "tls keys/p256.crt keys/p256.key" : ""}
      respond /hello "${HELLO}"
      respond /json \`${JSON_BODY}\`
      file_server /www/*
    }`,
  );
  testbed.write(
    "Caddyfile",
    `{\nadmin off\nauto_https off\nocsp_stapling off\nservers {\nprotocols h1 h2\n}\n}\n${sites.join("\n")}`,
  );
  return testbed.launch(["caddy", "run"]);
};

const redoubtWithHono: Start = (testbed, { tls }) => {
  const domain = "domain * {\nattach main\ncertfile keys/p256.crt\ncertkey keys/p256.key\nmount / app\n}";
  testbed.write("hono.conf", `workers 1\nload "${app("hono")}"\nserver main {\nbind 127.0.0.1 ${tls}\n}\n${domain}`);
  return testbed.launch([REDOUBT, "run", "-q", "-c", "hono.conf"]);
};

export const servers = {
  Redoubt: redoubt,
  nginx,
  h2o,
  Caddy: caddy,
  Fastify: (testbed, { plain, tls }, database) =>
    testbed.launch([process.execPath, app("fastify"), `${plain}`, `${tls}`, database]),
  ws: (testbed, { plain }) => testbed.launch([process.execPath, app("ws"), `${plain}`]),
  Bun: (testbed, { plain, tls }) => testbed.launch(["bun", "--no-install", app("bun"), `${plain}`, `${tls}`]),
  Deno: (testbed, { plain, tls }) =>
    testbed.launch(["deno", "run", "--no-config", "--no-npm", "-NR", app("deno"), `${plain}`, `${tls}`]),
  "Redoubt with Hono": redoubtWithHono,
  "@hono/node-server": (testbed, { tls }) => testbed.launch([process.execPath, app("hono-node"), `${tls}`]),
  ...proxies,
} satisfies Record<string, Start>;

export type ServerName = keyof typeof servers;
