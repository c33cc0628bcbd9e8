// Redoubt and nginx in front of another server. Both end TLS, keep connections alive, and send the same headers on.
import type { ChildProcess } from "node:child_process";
import { join } from "node:path";
import type { Ports, Start } from "./servers.ts";
import { app, CLIENT_CPU, REDOUBT, type Testbed } from "./testbed.ts";

/** A server on the load generator's CPU, whose time is not counted. */
function startOrigin(testbed: Testbed, port: number): void {
  const server = `server main {\nbind 127.0.0.1 ${port}\ntls no\n}`;
  const domain = "domain * {\nattach main\nroute /hello {\nhandler hello\n}\nroute /tagged {\nhandler tagged\n}\n}";
  testbed.write(`origin-${port}.conf`, `workers 1\nload "${app("redoubt")}"\n${server}\n${domain}`);
  testbed.launch([REDOUBT, "run", "-q", "-c", `origin-${port}.conf`], String(CLIENT_CPU));
}

function frontConfiguration(port: number, upstream: string, global: string = ""): string {
  const domain = `domain * {\nattach main\ncertfile keys/p256.crt\ncertkey keys/p256.key\nproxy / ${upstream}\n}`;
  return `workers 1\n${global}\nserver main {\nbind 127.0.0.1 ${port}\n}\n${domain}`;
}

export function redoubtBefore(
  testbed: Testbed,
  { tls }: Pick<Ports, "tls">,
  upstream: string,
  global?: string,
): ChildProcess {
  testbed.write(`front-${tls}.conf`, frontConfiguration(tls, upstream, global));
  return testbed.launch([REDOUBT, "run", "-q", "-c", `front-${tls}.conf`]);
}

function nginxBefore(testbed: Testbed, { tls, plain }: Ports): ChildProcess {
  testbed.write(
    `front-${tls}.conf`,
    `daemon off; worker_processes 1; pid front-${tls}.pid; events {}
    http {
      access_log off; keepalive_requests 1000000000;
      ssl_protocols TLSv1.3; ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256;
      ${["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${kind};`).join(" ")}
      upstream origin { server 127.0.0.1:${plain}; keepalive 256; keepalive_requests 1000000000; keepalive_timeout 4s; }
      server {
        listen 127.0.0.1:${tls} ssl; ssl_certificate keys/p256.crt; ssl_certificate_key keys/p256.key;
        location / {
          proxy_pass http://origin; proxy_http_version 1.1;
          proxy_set_header connection ""; proxy_set_header host $http_host;
          proxy_set_header x-forwarded-host $http_host; proxy_set_header x-forwarded-proto $scheme;
          proxy_set_header x-forwarded-for $remote_addr; proxy_set_header x-real-ip $remote_addr;
        }
      }
    }`,
  );
  return testbed.launch(["nginx", "-e", "stderr", "-p", testbed.directory, "-c", `front-${tls}.conf`]);
}

export function expressBlock(): string {
  return `app express {\ndirectory "${join(import.meta.dirname, "..")}"\nrun "${app("express")}"\n}`;
}

export const proxies = {
  "Redoubt as a proxy": (testbed, ports) => {
    startOrigin(testbed, ports.plain);
    return redoubtBefore(testbed, ports, `http://127.0.0.1:${ports.plain}`);
  },
  "nginx as a proxy": (testbed, ports) => {
    startOrigin(testbed, ports.plain);
    return nginxBefore(testbed, ports);
  },
  "Redoubt and Express": (testbed, ports) => redoubtBefore(testbed, ports, "app:express", expressBlock()),
  "nginx and Express": (testbed, ports) => [
    nginxBefore(testbed, ports),
    testbed.launch([process.execPath, app("express"), String(ports.plain)]),
  ],
} satisfies Record<string, Start>;
