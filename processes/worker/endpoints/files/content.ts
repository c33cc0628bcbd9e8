import { closeSync, type Stats } from "node:fs";

/** Up to this size, a file is kept in memory and a body is written in one piece. */
export const SMALL = 64 * 1024;

interface Version {
  readonly size: number;
  /** The ETag without its quotes. No other bytes have the same, whichever file they are in. */
  readonly tag: string;
  readonly lastModified: string;
  /** Of the file that it comes from. */
  readonly stats: Stats;
}

export type HeldContent = Version & { readonly bytes: Uint8Array };

/** One version of a file: in memory, or behind a descriptor that belongs to one request. */
export type Content = HeldContent | (Version & { readonly bytes?: undefined; readonly fd: number });

/** RFC 9110 allows no date in the future. */
export function lastModifiedOf(stats: Stats): string {
  return new Date(Math.min(stats.mtimeMs, Date.now())).toUTCString();
}

export function isSameVersion(one: Stats, other: Stats): boolean {
  return (
    one.ino === other.ino &&
    one.dev === other.dev &&
    one.size === other.size &&
    one.mtimeMs === other.mtimeMs &&
    one.ctimeMs === other.ctimeMs
  );
}

/** Whether the file is old enough to cache. Timestamps are coarse, so a newer one could change again and keep them. */
export function isSettled({ ctimeMs }: Stats): boolean {
  const tick = ctimeMs % 1000 === 0 ? 2000 : 20;
  return Math.abs(Date.now() - ctimeMs) > tick;
}

export function close(content: Content): void {
  if (!content.bytes) closeSync(content.fd);
}

/** Content in memory has nothing to close, and so costs no promise. */
export function closeAfter(content: Content, use: () => Promise<void> | undefined): Promise<void> | undefined {
  return content.bytes ? use() : Promise.try(use).finally(() => close(content));
}
