import assert from "node:assert/strict";
import { test } from "node:test";
import { parseProxyHeader } from "../../processes/worker/transport/connection/proxy-header.ts";

const binary = (hex) => Buffer.from(`0d0a0d0a000d0a515549540a${hex.replaceAll(" ", "")}`, "hex");
const V6 = "20010db8000000000000000000000001";

test("a header gives its client, and at no point asks for a byte beyond itself", () => {
  const cases = [
    [Buffer.from("PROXY TCP4 192.0.2.1 192.0.2.2 65535 443\r\n"), { address: "192.0.2.1", port: 65535 }],
    [Buffer.from("PROXY TCP6 ::ffff:192.0.2.1 ::1 1 443\r\n"), { address: "192.0.2.1", port: 1 }],
    [Buffer.from("PROXY UNKNOWN\r\n")],
    [Buffer.from("PROXY UNKNOWN ::1 ::1 1 2\r\n")],
    [binary("21 11 0010 c0000201 c0000202 0102 01bb 04000100"), { address: "192.0.2.1", port: 258 }],
    [binary(`21 21 0024 ${V6} ${V6} 0001 01bb`), { address: "2001:db8::1", port: 1 }],
    [binary("20 11 000c c0000201 c0000202 0102 01bb")],
    [binary("21 00 0000")],
  ];
  for (const [bytes, client] of cases) {
    const whole = parseProxyHeader(bytes);
    assert.deepEqual([whole.wanted, whole.client], [0, client]);
    for (let size = 0; size < bytes.length; size++) {
      const { wanted } = parseProxyHeader(bytes.subarray(0, size));
      assert.ok(wanted > 0 && size + wanted <= bytes.length, `${size} bytes of ${bytes}`);
    }
  }
});

test("a malformed header is refused", () => {
  const texts = [
    "TCP4 ::1 ::1 1 2\r\n",
    "TCP4 1.2.3.4 1.2.3.4 65536 2\r\n",
    "TCP4 1.2.3.4 1.2.3.4 1 2\n",
    "UDP4\r\n",
    "x".repeat(101),
  ];
  const binaries = ["11 11 0000", "22 11 0000", "21 11 0004 c0000201", "21 12 000c c0000201 c0000202 0102 01bb"];
  for (const bytes of [...texts.map((text) => Buffer.from(`PROXY ${text}`)), ...binaries.map(binary)]) {
    assert.throws(() => parseProxyHeader(bytes), /malformed/, String(bytes));
  }
});
