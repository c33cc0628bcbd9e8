import type { Request } from "redoubt";

// conf/redoubt.conf gives each export its route, and lets through only the parameters that it validates.
export function hello(req: Request): string {
  return `Hello, ${req.params.name ?? "World"}!`;
}
