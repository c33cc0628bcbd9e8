// Generators for property tests of request paths.
import fc from "fast-check";

const escaped = (character) => Buffer.from(character).toString("hex").replace(/../g, "%$&");

/** The ways to send one character: as its bytes, or escaped in either case. */
function spellingsOfCharacter(character) {
  const raw = /[ %?#]/.test(character) ? [] : [Buffer.from(character).toString("latin1")];
  return fc.constantFrom(...raw, escaped(character), escaped(character).toUpperCase());
}

/** Targets that all mean `path`: escaped at random, with empty segments, dots and detours at any slash. */
export function spellingsOf(path) {
  const detours = fc.array(fc.constantFrom("/", "/.", "/x/..", "/x/y/../..", "/x//.."), { maxLength: 2 });
  const padded = fc.tuple(
    ...[...path].map((each) => (each === "/" ? detours.map((all) => `${all.join("")}/`) : fc.constant(each))),
  );
  return padded
    .chain((pieces) => fc.tuple(...[...pieces.join("").slice(1)].map(spellingsOfCharacter)))
    .map((characters) => `/${characters.join("")}`);
}

/** Targets put together from `words` and from whatever parsers tend to read differently. */
export function trickyTargets(...words) {
  const marks = "/ / // . .. %2e %2E %2f %5c \\ %25 %252e %00 %0d%0a %09 %20 ; : @ %3f %23 %c0%af %ef%bc%8f % ?".split(
    " ",
  );
  const piece = fc.oneof(fc.constantFrom(...words), fc.constantFrom(...marks));
  return fc.array(piece, { maxLength: 8 }).map((pieces) => `/${pieces.join("")}`);
}
