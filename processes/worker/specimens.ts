// V8 forgets the shape of a class that has no instance when it collects an idle heap, and drops all the machine code that
// was compiled for it. A server would then run slowly after every pause, so one unused instance of each is kept.
import type { Service } from "./core/exchange.ts";
import { ProxyRequest } from "./endpoints/proxy/proxy-request.ts";
import { HandlerRequest, requestOf } from "./request/handler-request.ts";
import { Connection, NO_DESCRIPTOR } from "./transport/connection/connection.ts";
import { SendProgress } from "./transport/connection/send-progress.ts";
import { Http1Connection } from "./transport/http1/connection.ts";
import { Http1Exchange } from "./transport/http1/exchange.ts";
import { SimpleHead } from "./transport/http1/simple-head.ts";
import { Handshake, type TlsSetup } from "./transport/tls/handshake.ts";

const REQUEST = Buffer.from("POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 1\r\n\r\na");

const specimens: object[] = [];

/** Takes any server's service, which no specimen ever reaches. */
export function keepSpecimens(service: Service): void {
  if (specimens.length > 0) return;
  const connection = new Connection(NO_DESCRIPTOR, undefined);
  const head = SimpleHead.read(REQUEST, 0, REQUEST.length) as SimpleHead;
  const exchange = new Http1Exchange(new Http1Connection(connection, service), head);
  exchange.receiveBody(head.body);
  specimens.push(
    new Handshake(connection, {} as TlsSetup),
    new SendProgress(),
    new ProxyRequest(exchange, "/", []),
    HandlerRequest.bodyOf(requestOf(exchange)),
    exchange.disconnectSignal,
  );
}
