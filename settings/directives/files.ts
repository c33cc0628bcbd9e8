import type { Arguments } from "../arguments.ts";
import { type Directive, directivesIn, setting } from "../directive.ts";
import { quoted } from "../errors.ts";
import type { FileSettings } from "../model.ts";
import { newRoute, readPrefix } from "./routing.ts";

const FILE_NAME = /^[^./][^/]*$/;
const SUFFIX = /^\.[^/]+$/;
const EXTENSION = /^\.?[^./,;\s]+$/;
const MEDIA_TYPE = /^[\w!#$&^.+-]+\/[\w!#$&^.+-]+(; *[\w-]+=([\w!#$%&'*^.+-]+|"[ !#-~]*"))*$/;

function readMatching(args: Arguments, pattern: RegExp, expected: string): string {
  const word = args.word();
  return pattern.test(word) ? word : args.fail(`${quoted(word)} is not ${expected}`);
}

function readExtension(args: Arguments, type: string, files: FileSettings): string {
  const extension = readMatching(args, EXTENSION, "a single extension, such as html").replace(".", "").toLowerCase();
  const rival = files.mediaTypes.find((other) => other.type !== type && other.extensions.includes(extension));
  return rival ? args.fail(`${quoted(extension)} already has the type ${rival.type}`) : extension;
}

export const fileDirectives: Directive[] = [
  ...directivesIn("global", {
    filemap_index: setting(
      ["files", "index"],
      "FILE",
      (args) => readMatching(args, FILE_NAME, "a file's name, such as index.html"),
      "The file that stands for its directory.",
    ),
    filemap_ext: setting(
      ["files", "extension"],
      ".EXTENSION",
      (args) => readMatching(args, SUFFIX, "an extension with its dot, such as .html"),
      "Tried behind a name that is not found.",
    ),
    http_media_type: {
      usage: "TYPE EXTENSION...",
      summary: "Sets the media type of files with these extensions, built-in ones included. Repeatable.",
      apply(args, { files }) {
        const type = readMatching(args, MEDIA_TYPE, `a media type such as text/html or "text/html; charset=utf-8"`);
        files.mediaTypes.push({ type, extensions: args.each(() => readExtension(args, type, files)) });
      },
    },
  }),
  ...directivesIn("domain", {
    filemap: {
      usage: "/PREFIX/ DIRECTORY [AUTHENTICATION]",
      summary: "Serves the files of a directory under the workers' root.",
      apply(args, domain) {
        const route = newRoute(args.at, "prefix", readPrefix(args), { kind: "filemap", directory: args.word() });
        domain.routes.push({ ...route, methods: ["GET"], authenticate: args.more ? args.word() : undefined });
      },
    },
  }),
];
