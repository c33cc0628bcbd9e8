export const health = (): string => "ok";
