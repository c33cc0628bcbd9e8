// The servers that are measured, each with one worker on one CPU, and no access log.
import { type ChildProcess, spawn } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";

export interface Arena {
  directory: string;
  cpu: number;
  ports: { plain: number; tls: number };
}

export interface Contender {
  name: string;
  start(arena: Arena): ChildProcess;
}

/** Redoubt starts first and makes this pair, so that all serve the same P-256 certificate. */
const PAIR = ".keymgr/self-signed/localhost";

function launch({ directory, cpu }: Arena, configName: string, config: string, command: string[]): ChildProcess {
  writeFileSync(join(directory, configName), config);
  return spawn("taskset", ["-c", String(cpu), ...command], { cwd: directory, stdio: ["ignore", "inherit", "inherit"] });
}

const redoubt: Contender = {
  name: "Redoubt",
  start(arena: Arena): ChildProcess {
    const servers = Object.entries(arena.ports).map(
      ([name, port]) => `
        server ${name} {
          bind 127.0.0.1 ${port}
          tls ${name === "tls" ? "yes" : "no"}
        }
        domain * {
          attach ${name}
          route /hello {
            handler hello
          }
        }`,
    );
    const config = `workers 1\nload "${join(import.meta.dirname, "app.ts")}"\n${servers.join("")}`;
    const program = join(import.meta.dirname, "../bin/redoubt");
    return launch(arena, "redoubt.conf", config, [program, "run", "-q", "-c", "redoubt.conf"]);
  },
};

const nginx: Contender = {
  name: "nginx",
  start(arena: Arena): ChildProcess {
    const temporaries = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
      (kind) => `${kind}_temp_path ${kind};`,
    );
    const config = `
      daemon off;
      worker_processes 1;
      pid nginx.pid;
      events {}
      http {
        access_log off;
        keepalive_requests 1000000000;
        ${temporaries.join(" ")}
        server {
          listen 127.0.0.1:${arena.ports.plain};
          listen 127.0.0.1:${arena.ports.tls} ssl;
          ssl_protocols TLSv1.3;
          ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256;
          ssl_certificate ${PAIR}/fullchain.pem;
          ssl_certificate_key ${PAIR}/key.pem;
          location = /hello { return 200 "Hello, World!"; }
        }
      }`;
    return launch(arena, "nginx.conf", config, ["nginx", "-e", "stderr", "-p", arena.directory, "-c", "nginx.conf"]);
  },
};

/** The last is the peer that the others are compared with. */
export const contenders: Contender[] = [redoubt, nginx];
