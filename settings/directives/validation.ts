import { type Directive, directivesIn } from "../directive.ts";
import type { Authentication } from "../model.ts";
import { checkedRegex, METHODS } from "./routing.ts";

const SOURCES = METHODS.filter((method) => method !== "OPTIONS").flatMap((method) => [method, `qs:${method}`]);

export const validationDirectives: Directive[] = [
  ...directivesIn("global", {
    validator: {
      usage: "NAME regex|function REGEX|EXPORT",
      summary: "A test for parameters and credentials. A regular expression is the rest of the line.",
      apply(args, settings) {
        const name = args.word();
        const isRegex = args.choice(["regex", "function"]) === "regex";
        const test = isRegex ? { pattern: checkedRegex(args, args.rest()) } : { function: args.exportName() };
        settings.validators.push({ at: args.at, name, ...test });
      },
    },
    authentication: {
      usage: "NAME {",
      summary: "A way to authenticate that routes and filemaps can name.",
      apply(args, settings, reader) {
        const authentication: Authentication = { at: args.at, name: args.word(), type: "request", validator: "" };
        settings.authentications.push(authentication);
        reader.open({ kind: "authentication", target: authentication });
      },
    },
  }),
  ...directivesIn("authentication", {
    authentication_type: {
      usage: "cookie|header|request",
      summary: "What the validator is given.",
      apply(args, authentication) {
        authentication.type = args.choice(["cookie", "header", "request"]);
      },
    },
    authentication_value: {
      usage: "NAME",
      summary: "The name of the cookie or header.",
      apply(args, authentication) {
        authentication.value = args.word();
      },
    },
    authentication_validator: {
      usage: "VALIDATOR",
      summary: "The validator that decides.",
      apply(args, authentication) {
        authentication.validator = args.word();
      },
    },
    authentication_uri: {
      usage: "TARGET",
      summary: "Where a refused client is redirected. Without it, the answer is 403.",
      apply(args, authentication) {
        authentication.redirect = args.word();
      },
    },
  }),
  ...directivesIn("route", {
    authenticate: {
      usage: "AUTHENTICATION",
      summary: "Lets only authenticated requests reach the handler.",
      apply(args, route) {
        route.authenticate = args.word();
      },
    },
    validate: {
      usage: "[qs:]METHOD PARAMETER VALIDATOR",
      summary: "Admits a parameter of the body, or with qs: of the query, to req.params.",
      apply(args, route) {
        const chosen = args.choice(SOURCES);
        const method = chosen.replace("qs:", "");
        const source = chosen !== method || method === "GET" || method === "HEAD" ? "query" : "body";
        route.parameters.push({ at: args.at, method, source, name: args.word(), validator: args.word() });
      },
    },
  }),
];
