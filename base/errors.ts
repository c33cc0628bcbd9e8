import { getSystemErrorMessage, getSystemErrorName, inspect } from "node:util";

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : typeof error === "string" ? error : inspect(error);
}

export function codeOf(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | undefined)?.code;
}

/** The cause alone, for a message that already names the operation and the file. */
export function causeOf(error: unknown): string {
  const errno = (error as NodeJS.ErrnoException | undefined)?.errno;
  return errno !== undefined && errno < 0 ? getSystemErrorMessage(errno) : messageOf(error);
}

/** Takes minus errno. */
export function systemError(errno: number): NodeJS.ErrnoException {
  const code = getSystemErrorName(errno);
  return Object.assign(new Error(`${code}: ${getSystemErrorMessage(errno)}`), { code, errno });
}

/** Prefixes the step that failed, so that an error reads as a path down to its cause. */
export function failure(step: string, cause: unknown): Error {
  return new Error(`${step}: ${causeOf(cause)}`, { cause });
}
