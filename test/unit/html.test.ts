import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate } from "node:timers/promises";
import fc from "fast-check";
import { html, unsafeHtml } from "../../api/html.ts";

const is = (markup, expected) => assert.equal(String(markup), expected);

test("values are escaped in text and in either kind of quotes", () => {
  const escaped = "&lt;b a=&quot;1&quot; b=&#39;2&#39;&gt;&amp;amp;";
  const text = `<b a="1" b='2'>&amp;`;
  is(html`<p a="${text}" b = '${text}'>${text}</p>`, `<p a="${escaped}" b = '${escaped}'>${escaped}</p>`);
});

test("no string adds a quote or an angle bracket, wherever it is accepted", () => {
  const markupOf = (text) => String(html`<a href="${text}" src='/${text}' title="${text}">${[text]}</a>`);
  const structure = (text) => markupOf(text).replace(/[^<>"']/g, "");
  const strings = fc.string({ unit: fc.constantFrom(..."<>\"'&a:/ \0", "\ud800") });
  fc.assert(fc.property(strings, (text) => structure(text) === structure("")));
});

test("templates nest, and take arrays, iterators, numbers and nothing", () => {
  const items = ["<", "b"].map((item) => html`<li>${item}</li>`);
  is(html`<ul>${items}</ul>`, "<ul><li>&lt;</li><li>b</li></ul>");
  is(html`${new Set(["&", [0, 1n]]).values()}${null}${undefined}${false}${true} < 2`, "&amp;01 < 2");
  is(html`<a aria-busy="${false}" title="${null}">`, '<a aria-busy="false" title="">');
  is(html`<p>${unsafeHtml("<br>")}</p>`, "<p><br></p>");
  assert.equal(JSON.stringify({ row: html`<br>` }), '{"row":"<br>"}');
});

test("a value with no form as text is refused, and so is a call that is not a template", () => {
  for (const value of [{}, Object.create(null), new Date(), () => {}, Symbol(), Buffer.from("a")]) {
    assert.throws(() => html`${value}`, /cannot stand here in html/);
  }
  assert.throws(() => html`<a title="${Promise.resolve("a")}">`, /this Promise cannot stand here/);
  assert.throws(() => html`<a title="${html`"${1}`}">`, /this Html cannot stand here/);
  assert.throws(() => html("<b>"), /template tag/);
  assert.throws(() => html(Object.assign(["<b>"], { raw: ["<b>"] })), /template tag/);
});

test("a string is refused where escaping would not make it safe", () => {
  const x = "x";
  for (const [render, message] of [
    [() => html`<script>if (a < b) f("${x}")</script>`, /safe in <script>/],
    [() => html`<SCRIPT type="module">"</p>"; ${[x]}</SCRIPT >`, /safe in <script>/],
    [() => html`<script>${html`${x}`}</script>`, /safe in <script>/],
    [() => html`<style>p { color: ${x} }</style>`, /safe in <style>/],
    [() => html`<a title=">" OnClick="f('${x}')">`, /the attribute onclick/],
    [() => html`<p style='color: ${x}'>`, /the attribute style/],
    [() => html`<iframe srcdoc="${x}"></iframe>`, /the attribute srcdoc/],
    [() => html`<!-- <p> ${x} -->`, /a comment/],
    [() => html`<input ${x}>`, /outside quotes/],
    [() => html`<input ${html`title=${x}`}>`, /outside quotes/],
    [() => html`<a ${html`onclick`}="${x}">`, /whose name is a value/],
    [() => html`<a href="javascript:f('${x}')">`, /javascript:/],
    [() => html`<a href="${x}://host">`, /scheme/],
    [() => html`<a title=${null} id="${x}">`, /needs quotes/],
    [() => html`<a title = a${1}>`, /needs quotes/],
    [() => html`<${x}>`, /tag's name/],
    [() => html`</h${1}>`, /tag's name/],
  ]) {
    assert.throws(render, message, String(render));
  }
});

test("numbers and the author's own markup are accepted there", () => {
  is(html`<p style="width: ${50}%">`, '<p style="width: 50%">');
  is(html`<input ${html`checked`} ${false}>`, "<input checked >");
  is(html`<script>${unsafeHtml("f()")}</script>${"<"}`, "<script>f()</script>&lt;");
});

test("a template that leaves a tag, a quote, a comment or a script open is refused", () => {
  for (const render of [
    () => html`<`,
    () => html`<a `,
    () => html`<a title="a>`,
    () => html`<a title= 'a>`,
    () => html`<!-- a >`,
    () => html`<script>`,
  ]) {
    assert.throws(render, /must close what it opens, near/, String(render));
  }
});

test("a URL with a scheme that could run code is replaced", () => {
  for (const url of ["javascript:f()", " JaVa\tScript:f()", "\x01javascript:f()", "data:text/html,a", "vbscript:a"]) {
    is(html`<a HREF="${url}">`, '<a HREF="about:invalid">');
  }
  for (const url of ["https://example.com/a:b", "/a?b=c", "a", "#top", "", "mailto:a@example.com", "tel:1"]) {
    is(html`<a href="${url}">`, `<a href="${url}">`);
  }
});

test("a value later in a URL is one component of it", () => {
  is(html`<a href="/${"/host"}?q=${"a&b c"}">`, '<a href="/%2Fhost?q=a%26b%20c">');
  is(html`<a href="${"java"}${"script:f"}">`, '<a href="javascript%3Af">');
});

test("what is ready is given before a promise or an async iterable is waited for", async () => {
  const late = Promise.withResolvers();
  async function* rows() {
    yield "<";
    yield html`<i>${Promise.resolve(["&", 1])}</i>`;
  }
  const page = html`<h1>${"a"}</h1>${html`<p>${late.promise}</p>`}${rows()}.`;
  assert.throws(() => String(page), /await its text\(\)/);
  const chunks = page[Symbol.asyncIterator]();
  assert.equal((await chunks.next()).value, "<h1>a</h1><p>");
  late.resolve(">");
  assert.equal((await Array.fromAsync(chunks)).join(""), "&gt;</p>&lt;<i>&amp;1</i>.");
});

test("a reader that leaves closes the iterable in hand", async () => {
  let isClosed = false;
  async function* rows() {
    try {
      yield* ["a", "b"];
    } finally {
      isClosed = true;
    }
  }
  for await (const _chunk of html`${rows()}`) break;
  assert.ok(isClosed);
});

test("a promise that fails ahead of its turn fails the reader, not the process", async () => {
  const page = html`${setImmediate("a")}${[Promise.reject(new Error("no rows"))]}`;
  await assert.rejects(page.text(), /no rows/);
});
