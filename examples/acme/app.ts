import type { Request } from "redoubt";

export const hello = (req: Request): string => `Hello from ${req.host}\n`;
