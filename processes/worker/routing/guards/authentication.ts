import { Reply, reply } from "../../../../api/reply.ts";
import type { Request } from "../../../../api/request.ts";
import type { Authentication, Settings } from "../../../../settings/model.ts";
import type { Exchange } from "../../core/exchange.ts";
import type { Check } from "../../endpoints/handler/check.ts";
import { requestOf } from "../../request/handler-request.ts";
import { encodeLiteral } from "../../request/response/location.ts";
import { isResponse } from "../../request/response/web-response.ts";
import { createValidator } from "../../request/validation/validators.ts";
import type { Application } from "../../runtime/application/application.ts";

export function createAuthentication(
  { name, type, value = "", validator, redirect, at }: Authentication,
  settings: Settings,
  application: Application,
): Check {
  const validate = createValidator(validator, at, settings, application);
  const refusal = redirect === undefined ? reply(403) : reply(302, undefined, { location: encodeLiteral(redirect) });
  const subjectOf = (request: Request): Request | string | undefined =>
    type === "request" ? request : type === "cookie" ? request.cookies[value] : request.header(value);

  return {
    name: `authentication ${name}`,
    async run(exchange: Exchange): Promise<unknown> {
      const subject = subjectOf(requestOf(exchange));
      const answer = subject ? await validate(exchange, subject) : false;
      // Any other value may be something that was never meant for the client, such as a user's record.
      return answer === true || answer instanceof Reply || isResponse(answer) ? answer : refusal;
    },
  };
}
