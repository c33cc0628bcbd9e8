// What pg has no option for, done through members that it does not document.
import type { Client, Connection } from "pg";

declare module "pg" {
  interface Client {
    getStartupConf(): Record<string, string>;
  }
  interface Connection {
    attachListeners(stream: { on(event: string, listener: (data: Buffer) => void): void }): void;
    upgradeToSSL(host: string, onError: unknown): void;
  }
}

/** pg throws from a socket's event at a message that it cannot read, which would end the worker. */
export function containParserErrors(connection: Connection): void {
  const attach = connection.attachListeners.bind(connection);
  connection.attachListeners = (stream) =>
    attach({
      on: (event, listener) =>
        stream.on(event, (data) => {
          try {
            listener(data);
          } catch (error) {
            connection.stream.destroy(error as Error);
          }
        }),
    });
}

/** pg would fill in what is unset from environment variables, even where the conninfo has emptied it. */
export function sendOnly(client: Client, parameters: Record<string, string>): void {
  client.getStartupConf = () => parameters;
}

/** pg replaces the `servername` of the TLS options with the host, unless that is an address. */
export function keepServerName(connection: Connection): void {
  const upgrade = connection.upgradeToSSL.bind(connection);
  connection.upgradeToSSL = (_host, onError) => upgrade("::", onError);
}
