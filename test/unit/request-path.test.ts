import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { encodePath, hostOf } from "../../processes/worker/core/target.ts";
import { compileLocation } from "../../processes/worker/request/response/location.ts";
import { normalisePath } from "../../settings/request-path.ts";
import { spellingsOf, trickyTargets } from "../support/paths.ts";

const options = { seed: 3986, numRuns: 1500 };

test("every spelling of a path has the same normal form", () => {
  const paths = fc.constantFrom("/", "/admin", "/admin/", "/a b/ü/100%", "/a/.b/..c/?#", "/%2e%2e/😀");
  const cases = paths.chain((path) => fc.tuple(fc.constant(path), spellingsOf(path)));
  fc.assert(
    fc.property(cases, ([path, spelling]) => assert.equal(normalisePath(spelling), path)),
    options,
  );
});

test("a normal form has no empty or dot segment and no control character, and survives being passed on", () => {
  const property = fc.property(trickyTargets("admin", "x"), (target) => {
    const path = normalisePath(target);
    fc.pre(path !== undefined);
    assert.doesNotMatch(path, /\/\/|\/\.\.?(\/|$)|\p{Cc}/u);
    assert.equal(normalisePath(encodePath(path)), path);
    assert.equal(decodeURIComponent(new URL(encodePath(path), "http://host").pathname), path);
  });
  fc.assert(property, options);
});

test("a path that is malformed or climbs above the root has no normal form", () => {
  for (const target of ["/..", "/a/../..", "/%2e%2e/a", "/%", "/%zz", "/%00", "/%c0%af", "/\xff", "/a#b", "a"]) {
    assert.equal(normalisePath(target), undefined, target);
  }
});

test("a host loses its case, its port and its final dot", () => {
  assert.deepEqual(["A.Test.:8443", "[::1]:1", "a@b", "a/b", ""].map(hostOf), [
    "a.test",
    "::1",
    undefined,
    undefined,
    undefined,
  ]);
});

test("nothing in a request takes a redirect to another site, or out of printable ASCII", () => {
  const sites = {
    "here.test": ["$1", "/$1", "$1$2", "/$1/$2?$qs", "$qs", "/$qs", "$2/$1", "/a?to=$1#$2"],
    "there.test": [
      "https://there.test$1",
      "https://there.test$1$2",
      "//there.test$qs",
      "https://there.test$1/x",
      "https://there.test/$1",
    ],
  };
  const piece = fc.constantFrom(
    "",
    "/",
    "\\",
    ".",
    "@",
    ":",
    "?",
    "#",
    " ",
    "\t",
    "\r\n",
    "%2f",
    "é",
    "evil.test",
    "https:",
    "$1",
  );
  const text = fc.array(piece, { maxLength: 4 }).map((pieces) => pieces.join(""));
  for (const [host, targets] of Object.entries(sites)) {
    for (const target of targets) {
      const locate = compileLocation(target);
      const property = fc.property(text, text, text, (first, second, query) => {
        const location = locate([first, second], query);
        assert.match(location, /^[!-~]+$/);
        assert.equal(
          new URL(location, "https://here.test/a/b").origin,
          `https://${host}`,
          `${target} gave ${location}`,
        );
      });
      fc.assert(property, { ...options, numRuns: 500 });
    }
  }
});

test("a capture in a target's host can be only one label", () => {
  assert.equal(compileLocation("https://$1.there.test/$2")(["eu", "a b"], ""), "https://eu.there.test/a%20b");
  assert.equal(compileLocation("https://shop-$1.test:$2/")(["eu", "81"], ""), "https://shop-eu.test:81/");
  for (const capture of ["evil.test/", "a.b", "a@b", "", undefined]) {
    assert.equal(compileLocation("https://$1.there.test/")([capture], ""), undefined);
    assert.equal(compileLocation("https://there.$1/")([capture], ""), undefined);
  }
});
