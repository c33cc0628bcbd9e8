// An ordinary Hono application.
import { Hono } from "hono";

export const app: Hono = new Hono().get("/hello", (context) => context.text("Hello, World!"));
