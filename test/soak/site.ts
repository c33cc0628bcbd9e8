// The server under test, with its database, its CA, its app's peer and its log disk.

import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import http from "node:http";
import { join } from "node:path";
import { whenServing } from "../support/acme.ts";
import { makeCertificate } from "../support/certificates.ts";
import { MockCa } from "../support/mock-ca.ts";
import { startPostgres } from "../support/postgres.ts";
import { makeDirectory, startServer, writeFiles } from "../support/server.ts";
import { LogDisk } from "./log-disk.ts";

export const WORKERS = 2;
export const SPARE_DESCRIPTORS = 64;
/** Too large for the file cache, so each download takes descriptors. */
export const FILE = randomBytes(200_000);

/** An app that asks the peer for each answer, on a new connection, which egress makes. */
const RELAY = `
  const http = require("node:http");
  http.createServer((req, res) => {
    const call = http.get(process.env.PEER + req.url, { agent: false }, (answer) => answer.pipe(res));
    call.on("error", () => res.writeHead(502).end());
  }).listen(process.env.PORT);`;

export class Site {
  disk = new LogDisk();
  #keys = makeDirectory();
  #orders = 0;

  static async start(t) {
    const site = new Site();
    [site.postgres, site.ca, site.root] = await Promise.all([
      startPostgres(t),
      MockCa.start(t),
      makeCertificate({ name: "root", ca: true }),
    ]);
    await site.writeCertificate("p256");
    site.peer = http.createServer((req, res) => res.end(req.url.slice(2))).listen(0, "127.0.0.1");
    t.after(() => site.peer.close());
    await once(site.peer, "listening");
    site.server = await startServer(t, {
      config: site.#configuration(),
      app: readFileSync(join(import.meta.dirname, "app.ts")),
      files: {
        "relay/server.js": RELAY,
        "ca.pem": site.ca.ca,
        "public/file.bin": FILE,
        "live-bytes.ts": readFileSync(join(import.meta.dirname, "live-bytes.ts")),
      },
      env: { NODE_OPTIONS: `--import ${import.meta.resolve("./parent-preload.ts")}` },
      wrapper: site.disk.wrapper,
    });
    site.disk.attach(site.server);
    await whenServing(site.server, site.orderedName);
    return site;
  }

  get orderedName() {
    return `order-${this.#orders}.test`;
  }

  /** The next reload begins an order. */
  changeOrderedName() {
    this.#orders++;
    this.server.write({ "redoubt.conf": this.#configuration() });
  }

  /** Resolves with its serial number. */
  async writeCertificate(type) {
    const { cert, key, serial } = await makeCertificate({ type, issuer: this.root });
    writeFiles(this.#keys, { "cert.pem": cert, "key.pem": key });
    return serial;
  }

  #configuration() {
    const routes = `
      accesslog ${this.disk.logPath}
      filemap /public/ public
      proxy /relay/ app:relay/
      ${["echo", "socket", "upload", "query"].map((name) => `route /${name} {\n handler ${name}\n }`).join("\n")}`;
    return `
      workers ${WORKERS}
      worker_rlimit_nofiles ${SPARE_DESCRIPTORS}
      http_body_disk_offload 64k
      acme_provider ${this.ca.provider}
      acme_ca ca.pem
      pgsql main "${this.postgres.conninfo}"
      pgsql_conn_max 1
      outbound_strict yes
      load app.ts
      app relay {
        directory relay
        run server.js
        env PEER http://localhost:${this.peer.address().port}
        outbound localhost ${this.peer.address().port}
      }
      server secure {
        bind 127.0.0.1 0
      }
      server plain {
        bind 127.0.0.1 0
        tls no
      }
      domain localhost {
        attach secure
        certfile ${this.#keys}/cert.pem
        certkey ${this.#keys}/key.pem
        ${routes}
      }
      domain ${this.orderedName} {
        attach secure
        acme yes
      }
      domain * {
        attach plain
        ${routes}
      }`;
  }
}
