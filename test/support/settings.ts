// Reads configurations in this process.
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { SettingsError } from "../../settings/errors.ts";
import { loadSettings } from "../../settings/load.ts";
import { makeDirectory } from "./server.ts";

export const directory = makeDirectory({
  "app.ts": "",
  "more.ts": "",
  "my app/app.ts": "",
  "public/index.html": "",
  "jail/public/index.html": "",
  "keys/.keep": "",
});

/** `content` is text or bytes, and becomes kore.conf. The settings come without their locations. */
export function load(content, environment = {}) {
  writeFileSync(join(directory, "kore.conf"), content);
  const { settings, notices } = loadSettings({ file: "kore.conf", directory, environment });
  return { ...JSON.parse(JSON.stringify(settings, (key, value) => (key === "at" ? undefined : value))), notices };
}

/** Global lines, from line 1, and the server that every configuration needs. */
export function withServer(lines) {
  return `${lines}\nserver main {\nbind 127.0.0.1 8443\n}\n`;
}

/** A domain's lines, from line 2, and then global ones. */
export function inDomain(lines, global = "") {
  return withServer(`domain * {\n${lines}\nattach main\n}\n${global}`);
}

export function errorOf(content, environment) {
  try {
    load(content, environment);
  } catch (error) {
    if (error instanceof SettingsError) return error.message;
    throw error;
  }
  return assert.fail(`this was accepted:\n${content}`);
}

/** Each case is a configuration, the line that is to blame, and what is said about it. */
export function assertErrors(cases) {
  for (const [content, line, pattern] of cases) {
    const message = errorOf(content);
    assert.ok(message.startsWith(`kore.conf:${line}: `), `line ${line} is not blamed in: ${message}`);
    assert.match(message, pattern);
  }
}

export function assertNotice(content, line, pattern, environment) {
  const { notices, ...settings } = load(content, environment);
  assert.equal(notices.length, 1, `${content}\ngave ${JSON.stringify(notices)}`);
  assert.match(notices[0], new RegExp(`^kore\\.conf:${line}: [^\\n]*$`));
  assert.match(notices[0], pattern);
  return settings;
}
