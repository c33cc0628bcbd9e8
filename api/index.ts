// What applications import from "redoubt".
export * from "./file.ts";
export * from "./reply.ts";
export * from "./request.ts";
export * from "./websocket.ts";
export * from "./worker.ts";
