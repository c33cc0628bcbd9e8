import type { Directive } from "../directive.ts";

export const acmeDirectives: Directive[] = [];
