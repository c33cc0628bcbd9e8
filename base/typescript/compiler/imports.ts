// The compiler sees the project's files, but not the declarations of packages, which are slow to read and often not
// deployed. So it cannot tell which of a package's names are types. These transformers make either answer work.
import ts from "@ts-morph/common/dist/typescript.js";
import { isInstalled, isPath } from "../files.ts";

const { factory } = ts;

/** `isInProject` tells whether a specifier of `file` leads to one of the program's files. */
export function importTransformers(
  file: ts.SourceFile,
  program: ts.Program,
  isInProject: (specifier: string) => boolean,
): ts.CustomTransformers {
  const isVerbatim = program.getCompilerOptions().verbatimModuleSyntax === true;
  const values = valueNamesIn(file);
  const imports = file.statements.filter(ts.isImportDeclaration);
  const isPackage = (specifier: string): boolean => !isVerbatim && !isPath(specifier) && !isInProject(specifier);
  /** Imports for the sake of types, from a package that exists only as types. */
  const absent = imports.filter((each) => {
    const names = namesOf(each);
    const specifier = specifierOf(each);
    const isForTypes = names.length > 0 && names.every(({ text }) => !values.has(text));
    return isForTypes && isPackage(specifier) && !isInstalled(specifier, file.fileName);
  });

  function isType(name: ts.Identifier): boolean {
    const checker = program.getTypeChecker();
    const alias = checker.getSymbolAtLocation(name);
    const symbol = alias && checker.getAliasedSymbol(alias);
    return symbol !== undefined && !checker.isUnknownSymbol(symbol) && !(symbol.flags & ts.SymbolFlags.Value);
  }

  /** Metadata names a type that the compiler cannot work out, such as Partial<User>, in case it is a class. */
  const withoutTypesInMetadata: ts.TransformerFactory<ts.SourceFile> = (context) => (output) => {
    if (!program.getCompilerOptions().emitDecoratorMetadata) return output;
    const names = imports.flatMap((each) => namesOf(each).filter((name) => absent.includes(each) || isType(name)));
    const types = new Set(names.map(({ text }) => text));
    const inMetadata = (node: ts.Node): ts.Node => {
      let root = node;
      while (ts.isPropertyAccessExpression(root)) root = root.expression;
      return ts.isIdentifier(root) && types.has(root.text)
        ? factory.createVoidZero()
        : ts.visitEachChild(node, inMetadata, context);
    };
    const visit = (node: ts.Node): ts.Node => {
      const isMetadata =
        ts.isCallExpression(node) && ts.isIdentifier(node.expression) && node.expression.text === "__metadata";
      return ts.visitEachChild(node, isMetadata ? inMetadata : visit, context);
    };
    return types.size > 0 ? ts.visitEachChild(output, visit, context) : output;
  };

  /** An ES module fails to link on a name that is not exported. A property of the namespace is only undefined. */
  function linkable(statement: ts.Statement): ts.Statement[] {
    if (ts.isImportDeclaration(statement)) {
      const specifier = specifierOf(statement);
      const { name, namedBindings } = statement.importClause ?? {};
      if (!namedBindings || !ts.isNamedImports(namedBindings)) return [statement];
      const isDoubtful = ({ name }: ts.ImportSpecifier): boolean =>
        isJson(specifier) || (isPackage(specifier) && values.get(name.text) !== "used");
      const doubtful = namedBindings.elements.filter(isDoubtful);
      if (doubtful.length === 0) return [statement];
      const sure = factory.createNamedImports(namedBindings.elements.filter((each) => !doubtful.includes(each)));
      return [
        importOf(statement, name, sure),
        ...readLeniently(
          statement,
          doubtful.map((each) => [each.propertyName ?? each.name, each.name]),
        ),
      ];
    }
    if (!ts.isExportDeclaration(statement) || !statement.exportClause || !ts.isNamedExports(statement.exportClause))
      return [statement];
    if (!statement.moduleSpecifier || !(isJson(specifierOf(statement)) || isPackage(specifierOf(statement))))
      return [statement];
    const exported = statement.exportClause.elements.map((each) => ({
      each,
      local: factory.createUniqueName("reexport"),
    }));
    const list = exported.map(({ each, local }) => factory.createExportSpecifier(false, local, each.name));
    return [
      ...readLeniently(
        statement,
        exported.map(({ each, local }) => [each.propertyName ?? each.name, local]),
      ),
      factory.createExportDeclaration(undefined, false, factory.createNamedExports(list)),
    ];
  }

  const rewriting =
    (rewrite: (statement: ts.Statement) => ts.Statement[]): ts.TransformerFactory<ts.SourceFile> =>
    () =>
    (source) => {
      const statements = source.statements.flatMap(rewrite);
      const isSame =
        statements.length === source.statements.length &&
        statements.every((each, index) => each === source.statements[index]);
      return isSame ? source : factory.updateSourceFile(source, statements);
    };

  return {
    before: [rewriting((statement) => (absent.some((each) => each === statement) ? [] : [statement]))],
    after: [withoutTypesInMetadata, rewriting(linkable)],
  };
}

type Declaration = ts.ImportDeclaration | ts.ExportDeclaration;

function isJson(specifier: string): boolean {
  return specifier.endsWith(".json");
}

function specifierOf({ moduleSpecifier }: Declaration): string {
  return (moduleSpecifier as ts.StringLiteral).text;
}

function namesOf({ importClause }: ts.ImportDeclaration): ts.Identifier[] {
  const { name, namedBindings: bindings } = importClause ?? {};
  const others = !bindings ? [] : ts.isNamedImports(bindings) ? bindings.elements : [bindings];
  return [...(name ? [name] : []), ...others.map((each) => each.name)];
}

function importOf(like: Declaration, name: ts.Identifier | undefined, bindings?: ts.NamedImportBindings): ts.Statement {
  const clause = factory.createImportClause(undefined, name, bindings);
  return factory.createImportDeclaration(
    undefined,
    clause,
    factory.createStringLiteral(specifierOf(like)),
    like.attributes,
  );
}

/** Imports the whole module, and declares a variable for each pair of an exported and a local name. */
function readLeniently(from: Declaration, pairs: [ts.ModuleExportName, ts.Identifier][]): ts.Statement[] {
  const whole = factory.createUniqueName("imported");
  const variables = pairs.map(([{ text }, local]) => {
    const owner =
      isJson(specifierOf(from)) && text !== "default"
        ? factory.createPropertyAccessExpression(whole, "default")
        : whole;
    return factory.createVariableDeclaration(
      local,
      undefined,
      undefined,
      factory.createElementAccessExpression(owner, factory.createStringLiteral(text)),
    );
  });
  const statement = importOf(from, undefined, factory.createNamespaceImport(whole));
  return variables.length > 0 ? [statement, factory.createVariableStatement(undefined, variables)] : [statement];
}

/** The names that stand outside types and imports, and whether they are more than passed on. */
function valueNamesIn(file: ts.SourceFile): Map<string, "used" | "exported"> {
  const names = new Map<string, "used" | "exported">();
  function visit(node: ts.Node): void {
    if (ts.isImportDeclaration(node) || ts.isInterfaceDeclaration(node) || ts.isPartOfTypeNode(node)) return;
    if (!ts.isIdentifier(node)) ts.forEachChild(node, visit);
    else if (ts.isExportSpecifier(node.parent)) names.set(node.text, names.get(node.text) ?? "exported");
    else if ((node.parent as ts.NamedDeclaration).name !== node || ts.isShorthandPropertyAssignment(node.parent))
      names.set(node.text, "used");
  }
  visit(file);
  return names;
}
