import type { Arguments } from "../arguments.ts";
import { type Directive, directivesIn, type Reader } from "../directive.ts";
import { quoted } from "../errors.ts";
import type { Authentication, ParameterRule, Route } from "../model.ts";
import { declare, lookUp } from "../names.ts";
import { takesMethod } from "../queries.ts";
import { readTrailingRegex } from "./patterns.ts";
import { METHODS } from "./routing.ts";

type ParameterSource = Pick<ParameterRule, "method" | "source">;

const SOURCES = METHODS.filter((method) => method !== "OPTIONS").flatMap((method) => [method, `qs:${method}`]);
const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;

/** The authentications whose type has been stated. None is assumed, since it decides what the validator sees. */
const typed = new WeakSet<Authentication>();

export function readParameterSource(args: Arguments): ParameterSource {
  const chosen = args.choice(SOURCES);
  const method = chosen.replace("qs:", "");
  return { method, source: chosen !== method || method === "GET" || method === "HEAD" ? "query" : "body" };
}

export function addParameter(args: Arguments, route: Route, { method, source }: ParameterSource, reader: Reader): void {
  const rule = { at: args.at, method, source, name: args.identifier(), validator: args.word() };
  const twin = route.parameters.find(
    (other) => other.name === rule.name && other.method === method && other.source === source,
  );
  if (twin) args.notice(`has no effect. ${quoted(rule.name)} already has a validator, at ${twin.at}`);
  else route.parameters.push(rule);
  reader.afterwards(() => lookUp(reader.settings.validators, "validator", rule.validator, args.at));
}

function checkAuthentication(args: Arguments, authentication: Authentication): void {
  const { name, type, value, validator } = authentication;
  const lacks = (line: string): never => args.fail(`${quoted(name)} is incomplete; add "authentication_${line}"`);
  if (!typed.has(authentication)) lacks("type cookie|header|request");
  if (type !== "request" && value === undefined) lacks("value NAME");
  if (validator === "") lacks("validator VALIDATOR");
}

export const validationDirectives: Directive[] = [
  ...directivesIn("global", {
    validator: {
      usage: "NAME regex|function REGEX|EXPORT",
      summary: "A test for parameters and credentials. A regular expression is the rest of the line.",
      apply(args, settings) {
        const name = args.word();
        const isRegex = args.choice(["regex", "function"]) === "regex";
        const test = isRegex ? { pattern: readTrailingRegex(args) } : { function: args.exportName() };
        declare(settings.validators, "the validator", { at: args.at, name, ...test });
      },
    },
    authentication: {
      usage: "NAME {",
      summary: "A way to authenticate that routes, filemaps, mounts, proxies and monitoring routes can name.",
      apply(args, settings, reader) {
        const authentication: Authentication = { at: args.at, name: args.word(), type: "request", validator: "" };
        declare(settings.authentications, "the authentication", authentication);
        reader.afterwards(() => checkAuthentication(args, authentication));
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
        typed.add(authentication);
      },
    },
    authentication_value: {
      usage: "NAME",
      summary: "The name of the cookie or header.",
      apply(args, authentication) {
        authentication.value = args.word();
        if (!TOKEN.test(authentication.value))
          args.fail(`${quoted(authentication.value)} cannot name a cookie or a header`);
      },
    },
    authentication_validator: {
      usage: "VALIDATOR",
      summary: "The validator that decides.",
      apply(args, authentication, reader) {
        const name = args.word();
        authentication.validator = name;
        reader.afterwards(() => {
          const validator = lookUp(reader.settings.validators, "validator", name, args.at);
          if (authentication.type === "request" && "pattern" in validator) {
            args.fail(`${quoted(name)} is a regex, but only a function can judge a whole request`);
          }
        });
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
      apply(args, route, reader) {
        const name = args.word();
        if (route.authenticate)
          args.notice(`this replaces ${quoted(route.authenticate)}: a route has one authentication`);
        route.authenticate = name;
        const { authentications, basicAuths } = reader.settings;
        reader.afterwards(() => lookUp([...authentications, ...basicAuths], "authentication", name, args.at));
      },
    },
    validate: {
      usage: "[qs:]METHOD PARAMETER VALIDATOR",
      summary: "Admits a parameter of the body, or of the query with qs: or for get and head, to req.params.",
      apply(args, route, reader) {
        const source = readParameterSource(args);
        addParameter(args, route, source, reader);
        reader.afterwards(() => {
          if (!takesMethod(route, source.method))
            args.fail(`the route does not take ${source.method}; add it to "methods"`);
        });
      },
    },
  }),
];
