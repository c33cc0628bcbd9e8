// Environment variables in values: ${NAME} and ${NAME:-DEFAULT} anywhere, and $NAME at the start of a word.

export type Environment = Record<string, string | undefined>;

export const BRACED_VARIABLE = String.raw`\$\{([A-Za-z_]\w*)(?::-([^{}]*))?\}`;
/** $qs is a redirect's placeholder, and no variable. */
const BARE_VARIABLE = String.raw`\$(?!qs\b)([A-Za-z_]\w*)`;
/** The first of two dollar signs, where the second would start a variable. */
const ESCAPE = String.raw`\$\$(?=\{)|^\$(?=\$+[A-Za-z_])`;

const WHOLE = new RegExp(`^(?:${BRACED_VARIABLE}|${BARE_VARIABLE})$`);
const ANY = new RegExp(String.raw`${ESCAPE}|${BRACED_VARIABLE}|^${BARE_VARIABLE}|(\$\{[A-Za-z_])`, "g");
const OUT_OF_PLACE = new RegExp(`(?<=[^$])${BARE_VARIABLE}`, "g");

export function isVariable(word: string): boolean {
  return WHOLE.test(word);
}

export function expandVariables(word: string, environment: Environment, fail: (problem: string) => never): string {
  return word.replace(ANY, (all, braced?: string, fallback?: string, bare?: string, malformed?: string) => {
    if (malformed) fail(`a variable is malformed; write \${NAME} or \${NAME:-DEFAULT}, or $\${ for the text \${`);
    const name = braced ?? bare;
    if (name === undefined) return all.slice(1);
    const value = Object.hasOwn(environment, name) ? environment[name] : undefined;
    return (
      (fallback === undefined ? value : value || fallback) ??
      fail(`the environment variable "${name}" is not set; set it, or write \${${name}:-DEFAULT}`)
    );
  });
}

/** The variables that are set, and that the word names in a place where $NAME is only text. */
export function unexpandedVariables(word: string, environment: Environment): string[] {
  return [...word.matchAll(OUT_OF_PLACE)].flatMap(([, name = ""]) => (Object.hasOwn(environment, name) ? name : []));
}
