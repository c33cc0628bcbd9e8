// Installs every application's packages, ahead of the tests, which have no network.
import { globSync } from "node:fs";
import { dirname } from "node:path";
import { install, SOURCES } from "../support/applications.ts";

await Promise.all(globSync("*/package-lock.json", { cwd: SOURCES }).map((path) => install(dirname(path))));
