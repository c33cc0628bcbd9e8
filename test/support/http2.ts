import { once } from "node:events";
import http2 from "node:http2";
import { buffer } from "node:stream/consumers";

/** A session of Node's client that ends with the test. Certificates are checked only against a given `ca`. */
export async function connectHttp2(t, url, options = {}) {
  const session = http2.connect(url, { rejectUnauthorized: "ca" in options, ...options });
  t.after(() => session.destroy());
  await once(session, "connect");
  // Its streams report the same error.
  session.on("error", () => {});
  return session;
}

/** Resolves with the same as `request` does, and rejects if the stream is reset before the response is whole. */
export async function responseOf(stream) {
  const head = new Promise((resolve) => stream.on("response", resolve).on("close", resolve));
  const bytes = await buffer(stream.iterator({ destroyOnReturn: false }));
  const headers = await head;
  if (!headers || stream.rstCode) throw new Error(`the stream was reset with code ${stream.rstCode}`);
  return { status: headers[":status"], headers, bytes, text: bytes.toString(), json: () => JSON.parse(bytes) };
}

/** One request on a session from `connectHttp2`. */
export function requestHttp2(session, path, { method = "GET", headers = {}, body } = {}) {
  const stream = session.request({ ":method": method, ":path": path, ...headers }, { endStream: body === undefined });
  if (body !== undefined) stream.end(body);
  return responseOf(stream);
}
