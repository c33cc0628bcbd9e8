// Follows the links in a path one at a time, so that each can be judged. Every step starts from a descriptor, so a
// link that is swapped in meanwhile is judged too.

import { fstatSync, openSync } from "node:fs";
import { constants } from "node:os";
import { basename, dirname, join } from "node:path";
import { closing, currentPathOf, pinnedPath } from "../base/descriptors.ts";
import { codeOf, systemError } from "../base/errors.ts";
import { isWithin, O_PATH, realPathOf } from "../base/paths.ts";
import { native } from "../native/index.ts";

const AT_FDCWD = -100;
/** As in the kernel. */
const MAX_LINKS = 40;
const IS_LINK = -constants.errno.ELOOP;

export interface Place {
  path: string;
  owner: number;
}

/** Throws to refuse a link. It is not asked about root's. `target` is unset if the link leads to nothing. */
export type LinkRule = (link: Place, target: Place | undefined) => void;

/** In a directory that a child may write in, it could have made a link to anything, for the parent to follow. */
export function stayingIn(writable: Iterable<string>): LinkRule {
  return (link, target) => {
    for (const top of writable) {
      if (!isWithin(link.path, top) || (target && isWithin(target.path, top))) continue;
      const remedy = "remove it, or if it is yours, write its target in the configuration";
      throw new Error(`${link.path} is a link out of ${top}, where the app may write; ${remedy}`);
    }
  };
}

/** A file that it creates has mode 644. */
export function openByRule(path: string, flags: number, rule: LinkRule): number {
  return new Walk(rule).open(AT_FDCWD, path, flags);
}

/** `realPathOf`, except that it throws for a link out of one of the `writable` directories. */
export function realPathWithin(path: string, writable: readonly string[]): string {
  if (writable.length === 0) return realPathOf(path);
  try {
    return closing(openByRule(path, O_PATH, stayingIn(writable)), currentPathOf);
  } catch (error) {
    if (codeOf(error) === undefined || path === dirname(path)) throw error;
    return join(realPathWithin(dirname(path), writable), basename(path));
  }
}

class Walk {
  readonly #rule: LinkRule;
  #links = 0;

  constructor(rule: LinkRule) {
    this.#rule = rule;
  }

  open(directory: number, path: string, flags: number): number {
    const fd = native.openWithoutLinks(directory, path, flags);
    if (fd !== IS_LINK) return descriptorFrom(fd);
    return closing(this.open(directory, dirname(path), O_PATH), (parent) =>
      this.#openIn(parent, basename(path), flags),
    );
  }

  #openIn(parent: number, name: string, flags: number): number {
    const link = native.readLink(parent, name);
    if (!link) return descriptorFrom(native.openWithoutLinks(parent, name, flags));
    if (++this.#links > MAX_LINKS) throw systemError(IS_LINK);
    // Such as the one behind /dev/stdout, whose text is no path.
    if (link.isInProc) return openSync(`${pinnedPath(parent)}/${name}`, flags);
    if (link.owner === 0) return this.open(parent, link.target, flags);

    const place = { path: join(currentPathOf(parent), name), owner: link.owner };
    let target: number;
    try {
      target = this.open(parent, link.target, O_PATH);
    } catch (error) {
      if (codeOf(error) !== "ENOENT") throw error;
      this.#rule(place, undefined);
      return this.open(parent, link.target, flags);
    }
    return closing(target, () => {
      this.#rule(place, { path: currentPathOf(target), owner: fstatSync(target).uid });
      return openSync(pinnedPath(target), flags);
    });
  }
}

function descriptorFrom(result: number): number {
  if (result < 0) throw systemError(result);
  return result;
}
