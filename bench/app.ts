export const hello = (): string => "Hello, World!";
