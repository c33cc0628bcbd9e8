// Reads the files that go to workers inside their settings, so that workers need no access to them.
import { isWithin, realPathOf } from "../../base/paths.ts";
import { mebibytes } from "../../base/sizes.ts";
import { secretsOf } from "../../sandbox/secrets.ts";
import { quoted, SettingsError } from "../../settings/errors.ts";
import { parseHtpasswd } from "../../settings/htpasswd.ts";
import type { BasicAuth, ErrorPage, Settings } from "../../settings/model.ts";
import { targetsOf } from "../../settings/queries.ts";
import { readPublicFile } from "./operator-files.ts";

const MAX_ERROR_PAGE = 1024 * 1024;

export function readSiteFiles(settings: Settings): void {
  // A minion gets the contents from its front, whose paths mean nothing here.
  if (settings.cluster?.role === "minion") return;
  for (const page of settings.domains.flatMap(({ errorPages = [] }) => errorPages)) readErrorPage(page, settings);
  for (const passwords of settings.basicAuths) readPasswords(passwords, settings);
}

function readPasswords(passwords: BasicAuth, settings: Settings): void {
  const real = realPathOf(passwords.path);
  const serves = ({ directory }: { directory: string }): boolean =>
    isWithin(real, directory) && !/\/\.(?!well-known\/)/.test(real.slice(directory.length));
  if (targetsOf(settings, "filemap").some(serves)) {
    throw new SettingsError(passwords.at, `basic_auth: a filemap would serve ${quoted(passwords.path)}; move it`);
  }
  passwords.users = parseHtpasswd(readPublicFile(passwords), passwords.path);
}

function readErrorPage(page: ErrorPage, settings: Settings): void {
  const fail = (problem: string): never => {
    throw new SettingsError(page.at, `error_page: ${quoted(page.path)} ${problem}`);
  };
  const real = realPathOf(page.path);
  if (secretsOf(settings).some((secret) => isWithin(real, realPathOf(secret)))) fail("may hold a private key");
  page.content = readPublicFile(page);
  if (page.content === "") fail("is empty");
  if (page.content.length > MAX_ERROR_PAGE) fail(`is larger than ${mebibytes(MAX_ERROR_PAGE)}`);
}
