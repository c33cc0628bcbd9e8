// Small servers on loopback for an application to call.
import { createSocket } from "node:dgram";
import { once } from "node:events";
import net from "node:net";
import { createInterface } from "node:readline";
import { buffer } from "node:stream/consumers";
import tls from "node:tls";

/** Resolves with the server, which has its `port` and its open `sockets`. */
export async function listening(t, server, ...address) {
  server.sockets = new Set();
  server.on("connection", (socket) => {
    server.sockets.add(socket);
    socket.on("error", () => {}).on("close", () => server.sockets.delete(socket));
  });
  await once(server.listen(...(address.length > 0 ? address : [0, "127.0.0.1"])), "listening");
  t.after(() => {
    server.close();
    for (const socket of server.sockets) socket.destroy();
  });
  return Object.assign(server, { port: server.address().port });
}

/** Calls `onLine` with a session that can `say` a reply and be made to `secure` itself. */
function lineServer({ certificate, implicit }, greeting, onLine) {
  return net.createServer((plain) => {
    let socket;
    let lines;
    const read = (stream) => {
      lines?.close();
      socket = stream.on("error", () => {});
      lines = createInterface({ input: socket, crlfDelay: Number.POSITIVE_INFINITY });
      lines.on("error", () => {}).on("line", (line) => onLine(session, line));
    };
    const session = {
      say: (text) => socket.write(`${text}\r\n`),
      secure() {
        session.isSecure = true;
        read(secured(plain, certificate));
      },
    };
    if (implicit) session.secure();
    else read(plain);
    session.say(greeting);
  });
}

function secured(socket, { cert, key }) {
  return new tls.TLSSocket(socket, { isServer: true, cert, key }).on("error", () => {});
}

/** Serves the Map `files` to anyone but a user with the password "wrong", one transfer at a time. */
export async function ftpServer(t, { files, ...security }) {
  const data = await listening(t, net.createServer({ allowHalfOpen: true }));
  const commands = [];
  const server = lineServer(security, "220 ready", async (session, line) => {
    const [, verb, path] = /^(\S*) ?(.*)$/.exec(line);
    commands.push({ line, isSecure: session.isSecure === true });
    const transfer = async (action) => {
      const [plain] = await session.data;
      session.say("150 opening");
      await action(session.isSecure ? secured(plain, security.certificate) : plain);
      session.say("226 done");
    };
    const send = (bytes) => transfer((socket) => new Promise((resolve) => socket.resume().end(bytes, resolve)));
    const listing = [...files].map(([name, bytes]) => `-rw-r--r-- 1 a a ${bytes.length} Jan 1 2020 ${name}\r\n`);
    if (verb === "AUTH" && security.certificate) {
      session.say("234 go on");
      session.secure();
    } else if (verb === "EPSV") {
      session.data = once(data, "connection");
      session.say(`229 passive (|||${data.port}|)`);
    } else if (verb === "PASV") session.say(`227 passive (127,0,0,1,${data.port >> 8},${data.port & 255})`);
    else if (verb === "USER") session.say("331 password?");
    else if (verb === "PASS") session.say(path === "wrong" ? "530 not logged in" : "230 welcome");
    else if (verb === "LIST") await send(listing.join(""));
    else if (verb === "STOR") await transfer(async (socket) => files.set(path, await buffer(socket)));
    else if (verb === "DELE") session.say(files.delete(path) ? "250 gone" : "550 no such file");
    else if (verb !== "RETR") session.say(["AUTH", "FEAT"].includes(verb) ? "502 unknown" : "200 fine");
    else if (files.has(path)) await send(files.get(path));
    else session.say("550 no such file");
  });
  return Object.assign(await listening(t, server), { dataPort: data.port, commands });
}

/** Keeps what it takes in `messages`, and refuses recipients called "nobody". */
export async function smtpServer(t, security = {}) {
  const messages = [];
  const server = lineServer(security, "220 ready", (session, line) => {
    const [verb] = line.split(" ");
    const [, address] = /<(.*)>/.exec(line) ?? [];
    if (session.lines && line !== ".") return session.lines.push(line.replace(/^\./, ""));
    if (session.lines) {
      const { from, to, login, hello, isSecure = false } = session;
      messages.push({ from, to, login, hello, isSecure, text: session.lines.join("\n") });
      session.lines = undefined;
    } else if (verb === "EHLO" || verb === "LHLO") {
      session.hello = line;
      return session.say(
        `250-hello\r\n${security.certificate && !session.isSecure ? "250-STARTTLS\r\n" : ""}250 AUTH PLAIN`,
      );
    } else if (verb === "STARTTLS") {
      session.say(security.certificate ? "220 go on" : "502 unknown");
      return security.certificate && session.secure();
    } else if (verb === "AUTH") {
      session.login = Buffer.from(line.split(" ")[2], "base64").toString().split("\0").slice(1);
      return session.say(session.login[1] === "wrong" ? "535 bad credentials" : "235 welcome");
    } else if (verb === "MAIL") {
      Object.assign(session, { from: address, to: [] });
    } else if (verb === "RCPT") {
      if (address.startsWith("nobody@")) return session.say("550 no such user");
      session.to.push(address);
    } else if (verb === "DATA") {
      session.lines = [];
      return session.say("354 go on");
    }
    return session.say("250 fine");
  });
  return Object.assign(await listening(t, server), { messages });
}

/** Resolves with a UDP socket that answers each datagram with what `answer` makes of it. */
export async function udpServer(t, answer, port = 0, address = "127.0.0.1") {
  const socket = createSocket("udp4", (message, from) => socket.send(answer(message), from.port, from.address));
  await once(socket.bind(port, address), "listening");
  t.after(() => socket.close());
  return socket;
}

/** A name server's answer: names that start with "api." are 127.0.0.1, and no other exists. */
export function answerDns(query) {
  const end = query.indexOf(0, 12) + 5;
  const exists = query.toString("latin1", 12, 16).toLowerCase() === "\x03api";
  const hasAddress = exists && query.readUInt16BE(end - 4) === 1;
  const head = [query[0], query[1], 0x81, exists ? 0x80 : 0x83, 0, 1, 0, Number(hasAddress), 0, 0, 0, 0];
  const record = [0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4, 127, 0, 0, 1];
  return Buffer.from([...head, ...query.subarray(12, end), ...(hasAddress ? record : [])]);
}
