/** FNV-1a, for spreading keys evenly. It is the same in every process, and not for secrets. */
export function hashOf(text: string): number {
  let hash = 0x811c_9dc5;
  for (let index = 0; index < text.length; index++) hash = Math.imul(hash ^ text.charCodeAt(index), 0x0100_0193);
  // Its low bits alone would follow only the low bits of each character.
  return (hash ^ (hash >>> 16)) >>> 0;
}
