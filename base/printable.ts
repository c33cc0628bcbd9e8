// Text from clients, applications and files, made safe for a terminal or a log viewer.

/**
 * Controls, line and paragraph separators, and the invisible characters that reorder or hide text. The two joiners
 * stay, because emoji and several scripts are spelt with them.
 */
const UNPRINTABLE = /[[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]--[\u200c\u200d]]/gv;

function hex(code: number, digits: number): string {
  return code.toString(16).padStart(digits, "0");
}

/** Spells out each such character, newlines included, as \x1b or \u{202e}. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) => {
    const code = character.codePointAt(0) as number;
    return code <= 0xff ? `\\x${hex(code, 2)}` : `\\u{${hex(code, 4)}}`;
  });
}

/** The same for text of several lines. Further lines are indented, so that none can pass for another message. */
export function printableLines(text: string): string {
  return text.split("\n").map(printable).join("\n    ");
}

/** Escapes the characters that JSON.stringify leaves as they are. The result parses to the same value. */
export function printableJson(json: string): string {
  return json.replace(UNPRINTABLE, (character) =>
    character === "\n" ? character : character.replace(/./gs, (unit) => `\\u${hex(unit.charCodeAt(0), 4)}`),
  );
}
