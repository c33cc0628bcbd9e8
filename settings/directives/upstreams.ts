import type { Directive } from "../directive.ts";

export const upstreamDirectives: Directive[] = [];
