import { db, type Request, type Result, websocket } from "redoubt";

export const hello = (): string => "Hello, World!";
export const json = (): object => ({ message: "Hello, World!" });
export const session = ({ cookies }: Request): string => `Hello, ${cookies.session}!`;
export const user = ({ captures }: Request): string => `Hello, ${captures[0]}!`;
export const orders = async (request: Request): Promise<object> => ({ accepted: await request.json() });
export const query = async (): Promise<Result> => (await db("main").query("select $1::int as id", [7])).rows[0];
export const echo = (): Result => websocket({ message: (socket, message) => socket.send(message) });
/** No two heads are alike. */
export const tagged = (req: Request): string => {
  req.setHeader("etag", `"${Math.random()}"`);
  return hello();
};
