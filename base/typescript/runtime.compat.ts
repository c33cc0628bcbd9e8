// Relies on module.stripTypeScriptTypes and module.setSourceMapsSupport, which are not yet stable. Node 20 has neither.
import Module from "node:module";

/** Replaces types with spaces. Throws if that is not enough, and gives undefined on a Node that cannot do it. */
export function stripTypes(source: string): string | undefined {
  const { emitWarning } = process;
  // It warns that it is experimental, which an application's author can do nothing about.
  process.emitWarning = () => {};
  try {
    return Module.stripTypeScriptTypes?.(source);
  } finally {
    process.emitWarning = emitWarning;
  }
}

/** Makes stack traces follow the source map of `path`. Packages' maps are slow to read, so they count only if needed. */
export function followSourceMapOf(path: string): void {
  if (!Module.setSourceMapsSupport) {
    process.setSourceMapsEnabled(true);
    return;
  }
  const { enabled, nodeModules, generatedCode } = Module.getSourceMapsSupport();
  const isPackage = path.includes("/node_modules/");
  if (enabled && (nodeModules || !isPackage)) return;
  Module.setSourceMapsSupport(true, { nodeModules: isPackage, generatedCode });
}
