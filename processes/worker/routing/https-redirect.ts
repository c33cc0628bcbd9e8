import type { Endpoint } from "../core/exchange.ts";
import { bracketed, encodeByte } from "../core/target.ts";

const UNSAFE_IN_TARGET = /[^!-~]|[#\\]/g;

/** Sends every request to the same URL over HTTPS, which listens on `port`. */
export function redirectToHttps(port: number): Endpoint {
  return (exchange) => {
    const { host, sentPath, query, connection } = exchange;
    const dialled = Number(/:(\d+)$/.exec(exchange.header("host") ?? "")?.[1] ?? 80);
    // A client that dialled another port came through a mapping, as into a container, and HTTPS then has its usual one.
    const suffix = port !== 443 && dialled === connection.local?.port ? `:${port}` : "";
    const target = (query === "" ? sentPath : `${sentPath}?${query}`).replace(UNSAFE_IN_TARGET, encodeByte);
    exchange.respond(308, ["location", `https://${bracketed(host)}${suffix}${target}`]);
  };
}
