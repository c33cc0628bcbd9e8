import type { Request } from "redoubt";

export function region(req: Request): string {
  return `This is the ${req.host.split(".")[0]} region.\n`;
}

export function tides(req: Request): object {
  const [port, day] = req.captures;
  return { port, day };
}

export function address(req: Request): string {
  return `${req.address}\n`;
}
