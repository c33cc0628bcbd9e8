// Which releases of Redoubt may be nodes of one cluster.

/** The nodes of earlier releases ignore settings that they do not know, so they work only with their like. */
const FIRST_TOLERANT = { major: 0, minor: 2 };

interface Release {
  major: number;
  minor: number;
}

function releaseOf(software: string): Release | undefined {
  const [, major, minor] = /^(\d+)\.(\d+)\.\d+(?:[-+]|$)/.exec(software) ?? [];
  const release = { major: Number(major), minor: Number(minor) };
  return release.major > FIRST_TOLERANT.major || release.minor >= FIRST_TOLERANT.minor ? release : undefined;
}

/** Both ends ask. No release knows whether it is its series' last, so the next series' first has to decide. */
export function worksWith(ownSoftware: string, peerSoftware: string): boolean {
  if (ownSoftware === peerSoftware) return true;
  const [own, peer] = [releaseOf(ownSoftware), releaseOf(peerSoftware)];
  if (!own || !peer) return false;
  if (own.major === peer.major) return Math.abs(own.minor - peer.minor) <= 1;
  return peer.major === own.major + 1 && peer.minor === 0;
}

export function mismatchOf(minion: string, front: string): string {
  const both = `the minion runs Redoubt ${minion.slice(0, 40)} and the front ${front.slice(0, 40)}`;
  return `${both}; from 0.2.0 on they may differ by one minor release`;
}
