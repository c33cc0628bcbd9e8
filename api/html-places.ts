// Not part of the API: works out, from a template's own text, where in the markup each of its values falls.

export type Place =
  | "text"
  /** In the quoted value of an attribute. */
  | "attribute"
  | "url"
  | "rest of url"
  /** A position in which escaping does not make a value safe. */
  | { unsafe: string };

const HOLE = "\0";

const TEXT = /(?:[^<]|<(?=[^a-z/!?\0]))*/iy;
const COMMENT = /<!--.*?-->/sy;
const TAG_NAME = /<(?!!--)[^\s>][^\s/>]*/y;
const TAG_END = /[\s/]*>/y;
const ATTRIBUTE = /[\s/]*([^\s/>][^\s/>=]*)(?:\s*=\s*(?:"([^"]*)"|'([^']*)'|(?!["'\s])([^\s>]*))|(?!\s*=))/y;
const CODE: Record<string, RegExp> = {
  "<script": /.*?(?=<\/script[\s/>])/isy,
  "<style": /.*?(?=<\/style[\s/>])/isy,
};

const CODE_ATTRIBUTE = /^(?:on.*|style|srcdoc)$/;
const URL_ATTRIBUTE = /^(?:(?:xlink:)?href|src|(?:form)?action|data|poster|cite)$/;
/** The scheme runs code, or a value has a part in it. */
const OPEN_SCHEME = /^\s*(?:javascript|data|[^:/?#]*\0[^:/?#]*):/i;

/** Throws for markup that is left open, since whatever followed it would be judged wrongly. */
export function placesOf(strings: readonly string[]): Place[] {
  const source = strings.map((text) => text.replaceAll(HOLE, " ")).join(HOLE);
  const places: Place[] = [];
  let position = 0;

  const fail = (problem: string): never => {
    const excerpt = source.slice(Math.max(0, position - 40), position + 20).replaceAll(HOLE, "…");
    throw new TypeError(`an html template ${problem}, near ${JSON.stringify(excerpt)}`);
  };
  const take = (pattern: RegExp): RegExpExecArray | null => {
    pattern.lastIndex = position;
    const match = pattern.exec(source);
    if (match) position = pattern.lastIndex;
    return match;
  };
  const expect = (pattern: RegExp): RegExpExecArray => take(pattern) ?? fail("must close what it opens");
  const mark = (text: string, place: Place): void => {
    for (const character of text) if (character === HOLE) places.push(place);
  };

  function readAttribute(): void {
    const [, spelling = "", doubleQuoted, singleQuoted, unquoted] = expect(ATTRIBUTE);
    const name = spelling.toLowerCase();
    const value = doubleQuoted ?? singleQuoted ?? "";
    if (unquoted?.includes(HOLE)) fail("needs quotes around an attribute's value");
    mark(name, { unsafe: "a tag, outside quotes" });
    if (name.includes(HOLE)) mark(value, { unsafe: "an attribute whose name is a value" });
    else if (CODE_ATTRIBUTE.test(name)) mark(value, { unsafe: `the attribute ${name}` });
    else if (!URL_ATTRIBUTE.test(name)) mark(value, "attribute");
    else if (OPEN_SCHEME.test(value)) mark(value, { unsafe: "a URL's scheme, or a javascript: or data: URL" });
    else {
      mark(value.slice(0, 1), "url");
      mark(value.slice(1), "rest of url");
    }
  }

  function readTag(): void {
    const tag = expect(TAG_NAME)[0].toLowerCase();
    if (tag.includes(HOLE)) fail("cannot have a value in a tag's name");
    while (!take(TAG_END)) readAttribute();
    const code = CODE[tag];
    if (code) mark(expect(code)[0], { unsafe: `${tag}>` });
  }

  for (;;) {
    mark(expect(TEXT)[0], "text");
    if (position === source.length) return places;
    const comment = take(COMMENT);
    if (comment) mark(comment[0], { unsafe: "a comment" });
    else readTag();
  }
}
