import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { EGRESS_DESCRIPTOR } from "../../native/preload/descriptors.ts";

test("peer-reports.compat.ts: every way to connect tells the port of a name that was not found", async () => {
  const source = `
    import http from "node:http";
    import net from "node:net";
    import tls from "node:tls";
    import dns from "node:dns";
    import { reportPortsOfFailedLookups } from "../../sandbox/peer-reports.compat.ts";
    reportPortsOfFailedLookups();
    dns.lookup = (_name, _options, done) => process.nextTick(done, new Error("not found"));
    const failed = (client) => new Promise((resolve) => client.on("error", resolve));
    await failed(net.connect(1, "a.test"));
    await failed(new net.Socket().connect("2", "b.test"));
    await failed(tls.connect({ host: "c.test", port: 3, autoSelectFamily: false }));
    await failed(http.get("http://d.test/"));
    await fetch("https://e.test/").catch(() => {});`;
  const stdio = Array.from({ length: EGRESS_DESCRIPTOR + 1 }, (_, fd) =>
    fd === EGRESS_DESCRIPTOR ? "pipe" : "ignore",
  );
  const child = spawn(process.execPath, ["--input-type=module", "-e", source], { cwd: import.meta.dirname, stdio });
  assert.equal(
    await text(child.stdio[EGRESS_DESCRIPTOR]),
    ["P0 1 a.test", "P0 2 b.test", "P0 3 c.test", "P0 80 d.test", "P0 443 e.test"].join(""),
  );
});
