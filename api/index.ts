// What applications import from "redoubt".
export * from "./reply.ts";
export * from "./request.ts";
export * from "./worker.ts";
