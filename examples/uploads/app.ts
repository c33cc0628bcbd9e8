import type { Request } from "redoubt";

export async function checksums(req: Request): Promise<object> {
  const files = [];
  for (const file of await req.files("files")) {
    files.push({ filename: file.filename, size: file.size, sha256: await file.sha256() });
  }
  return { label: req.params.label, files };
}

export async function countLines(req: Request): Promise<object> {
  let lines = 0;
  for await (const chunk of req.stream()) {
    for (let at = chunk.indexOf("\n"); at >= 0; at = chunk.indexOf("\n", at + 1)) lines++;
  }
  return { lines, sha256: await req.sha256() };
}
