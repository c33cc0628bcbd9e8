import type { Request } from "../../../../api/request.ts";
import { RequestError } from "../../../../api/request-error.ts";
import type { Settings } from "../../../../settings/model.ts";
import { lookUp } from "../../../../settings/names.ts";
import { compileRegex } from "../../../../settings/regex.ts";
import type { Exchange } from "../../core/exchange.ts";
import type { Application } from "../../runtime/application/application.ts";
import { logFailure } from "../response/failure.ts";

/** The result of a validator that threw. */
export const THREW: unique symbol = Symbol("threw");

/** Only a result of true accepts the value. It rejects only with a RequestError. */
export type Validate = (exchange: Exchange, subject: string | Request) => Promise<unknown>;

/** `at` is where it is used. */
export function createValidator(name: string, at: string, settings: Settings, application: Application): Validate {
  const validator = lookUp(settings.validators, "validator", name, at);
  if ("pattern" in validator) {
    const regex = compileRegex(validator.pattern);
    return async (_exchange, subject) => regex.test(subject as string);
  }
  const callable = application.callable(validator.function);
  return async (exchange, subject) => {
    try {
      return await callable.call(subject, exchange.request);
    } catch (error) {
      if (error instanceof RequestError) throw error;
      logFailure(exchange, error, `validator ${name}`);
      return THREW;
    }
  };
}
