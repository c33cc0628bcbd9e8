import { fetch, type Handler, OutboundError, reply } from "redoubt";

const SERVICE = process.env.SERVICE_URL ?? "http://127.0.0.1:9000/";

export const status: Handler = async () => {
  try {
    const response = await fetch(SERVICE);
    return { up: response.ok, status: response.status, bytes: (await response.bytes()).length };
  } catch (error) {
    if (!(error instanceof OutboundError)) throw error;
    return reply(error.code === "timeout" ? 504 : 502, { up: false, reason: error.code });
  }
};
