// Connects the runtime's fetch to the undici package's pools. Node does not promise that its own copy of undici
// takes a bare `dispatch` function, passes headers as an object, or passes handlers that the package understands.
import type { Dispatcher } from "undici";

/** `poolOf` is asked for the request and again for each redirect, and may throw. Empty headers are left out. */
export function fetchThrough(
  poolOf: (origin: URL) => Dispatcher,
  request: Request,
  signal: AbortSignal,
): Promise<Response> {
  const dispatch: Dispatcher["dispatch"] = (hop, handler) => {
    const filled = Object.entries(hop.headers as Record<string, string>).filter(([, value]) => value !== "");
    return poolOf(new URL(hop.origin as string)).dispatch({ ...hop, headers: Object.fromEntries(filled) }, handler);
  };
  return fetch(request, { signal, dispatcher: { dispatch } } as RequestInit);
}
