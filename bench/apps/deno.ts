// deno.ts PLAIN_PORT TLS_PORT: Deno has no router, so this is the least that finds a handler.
declare const Deno: {
  args: string[];
  readTextFileSync(path: string): string;
  serve(options: object, handler: (request: Request) => Response | Promise<Response>): void;
};

const [plainPort, tlsPort] = Deno.args.map(Number);

function handle(request: Request): Response | Promise<Response> {
  const path = request.url.slice(request.url.indexOf("/", "https://".length));
  if (path === "/hello") return new Response("Hello, World!");
  if (path === "/json") return Response.json({ message: "Hello, World!" });
  if (path === "/orders") return request.json().then((accepted) => Response.json({ accepted }));
  const id = /^\/users\/([^/]+)$/.exec(path)?.[1];
  return id ? new Response(`Hello, ${id}!`) : new Response(null, { status: 404 });
}

const keys = { cert: Deno.readTextFileSync("keys/p256.crt"), key: Deno.readTextFileSync("keys/p256.key") };
Deno.serve({ hostname: "127.0.0.1", port: plainPort }, handle);
Deno.serve({ hostname: "127.0.0.1", port: tlsPort, ...keys }, handle);
