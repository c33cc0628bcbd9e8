import { bearerAuth, findJson, JsonRpcError, jsonRpc } from "redoubt";

const DIVISION_BY_ZERO = 1;

export const hasToken = bearerAuth({ operator: process.env.RPC_TOKEN }, { realm: "rpc" });

export const rpc = jsonRpc({
  divide(params): { quotient: bigint; remainder: bigint } {
    const dividend = findJson(params, "[0]", "uint64");
    const divisor = findJson(params, "[1]", "uint64");
    if (divisor === 0n) throw new JsonRpcError(DIVISION_BY_ZERO, "Division by zero");
    return { quotient: dividend / divisor, remainder: dividend % divisor };
  },

  greet: (params, req) => `Hello, ${findJson(params, "name", "string", { default: req.state.user })}!`,
});
