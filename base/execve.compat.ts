/** Replaces this process with another program, under the same pid. Relies on the experimental process.execve. */
export function execve(command: readonly [program: string, ...args: string[]], environment: NodeJS.ProcessEnv): never {
  if (!process.execve) throw new Error("this runtime has no process.execve");
  return process.execve(command[0], [...command], environment);
}
