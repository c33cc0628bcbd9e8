import { type Directive, directivesIn, setting } from "../directive.ts";
import { newRoute, readPrefix } from "./routing.ts";

export const fileDirectives: Directive[] = [
  ...directivesIn("global", {
    filemap_index: setting(
      ["files", "index"],
      "FILE",
      (args) => args.word(),
      "The file that stands for its directory.",
    ),
    filemap_ext: setting(
      ["files", "extension"],
      ".EXTENSION",
      (args) => args.word(),
      "Tried behind a name that is not found.",
    ),
    http_media_type: {
      usage: "TYPE EXTENSION...",
      summary: "Sets the media type of files with these extensions. Repeatable.",
      apply(args, { files }) {
        files.mediaTypes.push({ type: args.word(), extensions: args.each(() => args.word().replace(/^\./, "")) });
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
