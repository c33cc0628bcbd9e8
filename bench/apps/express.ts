// An ordinary Express application.
import express from "express";

express()
  .get("/hello", (_request, response) => void response.send("Hello, World!"))
  .listen(process.argv[2] ?? 3000);
