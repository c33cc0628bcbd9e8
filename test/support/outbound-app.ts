// An application that makes whatever call a test describes, and reports the outcome as JSON.

export const outboundHandlers = ["call", "mail", "plain"];

export const outboundApp = `
import { fetch, sendEmail } from "redoubt";

const outcome = (work) => work().catch(({ name, code, message, replyCode, cause }) =>
  ({ error: name, code, message, replyCode, cause: cause?.code }));
const described = async (response) => {
  const { status, url, redirected, headers } = response;
  return { status, url, redirected, headers: Object.fromEntries(headers), text: await response.text() };
};

export const call = (req) => outcome(async () => described(await fetch(...(await req.json()))));
export const plain = (req) => outcome(async () => described(await globalThis.fetch(...(await req.json()))));
export const mail = (req) => outcome(async () => sendEmail(...(await req.json())));
`;

/** Sends `args` as JSON to the handler, and parses its answer. */
export async function invoke(server, handler, ...args) {
  const response = await server.request(`/${handler}`, { method: "POST", body: JSON.stringify(args) });
  if (response.status !== 200) throw new Error(`${handler} gave ${response.status}:\n${server.transcript}`);
  return response.json();
}
