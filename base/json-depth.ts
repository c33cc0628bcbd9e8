/** JSON.parse takes any depth, but code that then walks the value runs out of stack a few thousand levels down. */
const MAX_DEPTH = 1000;

const Code = { quote: 0x22, backslash: 0x5c, openArray: 0x5b, closeArray: 0x5d, openObject: 0x7b, closeObject: 0x7d };

/** Throws if arrays and objects are nested too deeply. It runs ahead of the parser, and leaves the syntax to it. */
export function checkJsonDepth(text: string): void {
  if (text.length <= MAX_DEPTH) return;
  let depth = 0;
  for (let index = 0; index < text.length; index++) {
    const code = text.charCodeAt(index);
    if (code === Code.quote) index = endOfString(text, index);
    else if (code === Code.closeArray || code === Code.closeObject) depth--;
    else if ((code === Code.openArray || code === Code.openObject) && ++depth > MAX_DEPTH) {
      throw new RangeError(`it is nested more than ${MAX_DEPTH} levels deep`);
    }
  }
}

function endOfString(text: string, start: number): number {
  for (let end = text.indexOf('"', start + 1); end >= 0; end = text.indexOf('"', end + 1)) {
    let backslashes = 0;
    while (text.charCodeAt(end - backslashes - 1) === Code.backslash) backslashes++;
    if (backslashes % 2 === 0) return end;
  }
  return text.length;
}
