import { connectTls } from "./client.ts";
import { until } from "./wait.ts";

export const FRAME = { data: 0, headers: 1, reset: 3, settings: 4, ping: 6, goaway: 7, windowUpdate: 8 };
export const END_STREAM = 0x1;
export const END_HEADERS = 0x4;

export function frame(type, flags, stream, payload = Buffer.alloc(0)) {
  const header = Buffer.alloc(9);
  header.writeUIntBE(payload.length, 0, 3);
  header.set([type, flags], 3);
  header.writeUInt32BE(stream, 5);
  return Buffer.concat([header, payload]);
}

export function uint32(value) {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

/** A request's head, uncompressed. Names and values must be shorter than 127 bytes. */
export function head(stream, path, fields = {}, flags = END_STREAM | END_HEADERS) {
  const all = { ":method": "GET", ":scheme": "https", ":authority": "localhost", ":path": path, ...fields };
  const literal = (text) => String.fromCharCode(text.length) + text;
  const block = Object.entries(all).map(([name, value]) => `\0${literal(name)}${literal(value)}`);
  return frame(FRAME.headers, flags, stream, Buffer.from(block.join(""), "latin1"));
}

/** An HTTP/2 client for what Node's will not send. What comes back gathers in `frames`. */
export class FrameClient {
  frames = [];
  isClosed = false;

  static async connect(t, port) {
    const socket = await connectTls(port, { ALPNProtocols: ["h2"] });
    t.after(() => socket.destroy());
    return new FrameClient(socket).send(Buffer.from("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"), frame(FRAME.settings, 0, 0));
  }

  constructor(socket) {
    this.socket = socket;
    let rest = Buffer.alloc(0);
    socket.on("data", (bytes) => {
      rest = Buffer.concat([rest, bytes]);
      while (rest.length >= 9 && rest.length >= 9 + rest.readUIntBE(0, 3)) {
        const payload = rest.subarray(9, 9 + rest.readUIntBE(0, 3));
        this.frames.push({ type: rest[3], flags: rest[4], stream: rest.readUInt32BE(5), payload });
        rest = rest.subarray(9 + payload.length);
      }
    });
    socket.on("error", () => {});
    socket.on("close", () => {
      this.isClosed = true;
    });
  }

  send(...frames) {
    this.socket.write(Buffer.concat(frames));
    return this;
  }

  waitFor(type, stream = 0) {
    return until(
      () => this.frames.find((each) => each.type === type && each.stream === stream),
      () => `a frame of type ${type} on stream ${stream}, after ${this.frames.slice(-20).map((each) => each.type)}`,
    );
  }

  /** Resolves with the last stream and the error code of each GOAWAY. */
  async closed() {
    await until(() => this.isClosed, "the server to close the connection");
    return this.frames
      .filter(({ type }) => type === FRAME.goaway)
      .map(({ payload }) => ({ last: payload.readUInt32BE(0), code: payload.readUInt32BE(4) }));
  }
}
