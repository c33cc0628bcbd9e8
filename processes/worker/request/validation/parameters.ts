import type { Rejection } from "../../../../api/request.ts";
import { RequestError } from "../../../../api/request-error.ts";
import type { ParameterRule, Route, Settings } from "../../../../settings/model.ts";
import type { Exchange } from "../../core/exchange.ts";
import type { Application } from "../../runtime/application/application.ts";
import type { Field } from "../body/form.ts";
import { createValidator, THREW, type Validate } from "./validators.ts";

type Source = ParameterRule["source"];

/** The validators of one method, by the names of its parameters. */
export type Declarations = Record<Source, Map<string, Validate>>;

/** A text area has tabs and line breaks. */
const CONTROL: Record<Source, RegExp> = { query: /\p{Cc}/u, body: /[^\P{Cc}\t\r\n]/u };

const PROBLEMS: Record<Exclude<Rejection, "empty">, string> = {
  undeclared: "is not accepted here",
  malformed: "has a control character or is not UTF-8",
  invalid: "is not valid",
  error: "could not be checked",
};

/** A route's validators, keyed by method. */
export function declarationsOf(route: Route, settings: Settings, application: Application): Map<string, Declarations> {
  const byMethod = new Map<string, Declarations>();
  for (const { method, source, name, validator, at } of route.parameters) {
    const validate = createValidator(validator, at, settings, application);
    for (const each of method === "GET" ? ["GET", "HEAD"] : [method]) {
      byMethod.getOrInsertComputed(each, () => ({ query: new Map(), body: new Map() }))[source].set(name, validate);
    }
  }
  return byMethod;
}

/** One request's parameters. The tables have no prototype, so that no name is special. */
export class Parameters {
  readonly first: Record<string, string | undefined> = Object.create(null);
  readonly all: Record<string, string[] | undefined> = Object.create(null);
  readonly rejected: Record<string, Rejection | undefined> = Object.create(null);

  /** In the order sent, so that a validator can see the parameters ahead of its own. */
  async admit(exchange: Exchange, fields: Iterable<Field>, source: Source, declared: Declarations): Promise<void> {
    for (const { name, value: text } of fields) {
      if (exchange.isFinished) return;
      const validate = declared[source].get(name);
      if (!validate) this.reject(name, "undeclared");
      else if (text === "") this.reject(name, "empty");
      else if (text === undefined || CONTROL[source].test(text)) this.reject(name, "malformed");
      else this.#record(name, text, await validate(exchange, text));
    }
  }

  reject(name: string, reason: Rejection): void {
    if (this.first[name] === undefined) this.rejected[name] ??= reason;
  }

  /** Gives 400 for one that was rejected, unless it was merely empty. */
  optional(name: string): string | undefined {
    const reason = this.rejected[name];
    if (reason === undefined || reason === "empty") return this.first[name];
    throw new RequestError(400, `the parameter "${name}" ${PROBLEMS[reason]}`);
  }

  #record(name: string, value: string, answer: unknown): void {
    if (answer !== true) return this.reject(name, answer === THREW ? "error" : "invalid");
    this.first[name] ??= value;
    this.all[name] ??= [];
    this.all[name].push(value);
    delete this.rejected[name];
  }
}
