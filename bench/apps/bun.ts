// bun.ts PLAIN_PORT TLS_PORT: handlers behind Bun's own router.
type BunRequest = Request & { params: Record<string, string>; cookies: Map<string, string> };
declare const Bun: { serve(options: object): void; file(path: string): Blob };

const [plainPort, tlsPort] = process.argv.slice(2);
const routes = {
  "/hello": (): Response => new Response("Hello, World!"),
  "/json": (): Response => Response.json({ message: "Hello, World!" }),
  "/session": ({ cookies }: BunRequest): Response => new Response(`Hello, ${cookies.get("session")}!`),
  "/users/:id": ({ params }: BunRequest): Response => new Response(`Hello, ${params.id}!`),
  "/orders": async (request: BunRequest): Promise<Response> => Response.json({ accepted: await request.json() }),
};

const options = { hostname: "127.0.0.1", development: false, routes };
Bun.serve({ ...options, port: plainPort });
Bun.serve({ ...options, port: tlsPort, tls: { cert: Bun.file("keys/p256.crt"), key: Bun.file("keys/p256.key") } });
