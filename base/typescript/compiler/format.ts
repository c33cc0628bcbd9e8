// Chooses between CommonJS and an ES module where neither the extension nor package.json does.
import ts from "@ts-morph/common/dist/typescript.js";
import { declaredFormatOf, type Format, nearest } from "../files.ts";

const COMMONJS_NAMES = ["require", "module", "exports", "__dirname", "__filename"];

/** `chosen` keeps the choice for each package, since a default export does not cross from one format to the other. */
export function formatOf(
  file: ts.SourceFile,
  program: ts.Program,
  asked: ts.CompilerOptions,
  chosen: Map<string, Format>,
): Format {
  const own = declaredFormatOf(file.fileName) ?? formatNeededBy(file);
  if (own) return own;
  if (!ts.isExternalModule(file)) return "commonjs";
  const packageOf = ({ fileName }: ts.SourceFile): string => nearest("package.json", fileName) ?? "";
  const key = packageOf(file);
  if (!chosen.has(key)) {
    const needs = program
      .getSourceFiles()
      .filter((each) => ts.isExternalModule(each) && !declaredFormatOf(each.fileName) && packageOf(each) === key)
      .map(formatNeededBy);
    chosen.set(
      key,
      needs.includes("module") ? "module" : needs.includes("commonjs") ? "commonjs" : formatAskedBy(asked),
    );
  }
  return chosen.get(key) as Format;
}

function formatAskedBy({ module, experimentalDecorators }: ts.CompilerOptions): Format {
  if (module === undefined) return experimentalDecorators ? "commonjs" : "module";
  const isEcmaScript = module >= ts.ModuleKind.ES2015 && module <= ts.ModuleKind.ESNext;
  return isEcmaScript || module === ts.ModuleKind.Preserve ? "module" : "commonjs";
}

/** The only format in which the file can work, if there is but one. */
function formatNeededBy(file: ts.SourceFile): Format | undefined {
  const used = new Set<string>();
  const declared = new Set<string>();
  let needsModule = false;
  let assignsExports = false;

  function visit(node: ts.Node, isTopLevel: boolean): void {
    if (ts.isMetaProperty(node) && node.keywordToken === ts.SyntaxKind.ImportKeyword) needsModule = true;
    if (isTopLevel && (ts.isAwaitExpression(node) || node.kind === ts.SyntaxKind.AwaitKeyword)) needsModule = true;
    if (ts.isExportAssignment(node) && node.isExportEquals) assignsExports = true;
    if (ts.isIdentifier(node) && COMMONJS_NAMES.includes(node.text)) {
      const { parent } = node;
      if ((parent as ts.NamedDeclaration).name !== node) used.add(node.text);
      else if (!ts.isPropertyAccessExpression(parent) && !ts.isPropertyAssignment(parent)) declared.add(node.text);
    }
    ts.forEachChild(node, (child) => visit(child, isTopLevel && !ts.isFunctionLike(node)));
  }

  visit(file, true);
  if (needsModule) return "module";
  return assignsExports || [...used].some((name) => !declared.has(name)) ? "commonjs" : undefined;
}
