import ts from "@ts-morph/common/dist/typescript.js";

/** Its stack shows the line, and none of the compiler's frames. */
export function syntaxErrorAt(file: ts.SourceFile, position: number, message: string): SyntaxError {
  const { line, character } = file.getLineAndCharacterOfPosition(position);
  const error = new SyntaxError(`${file.fileName}:${line + 1}:${character + 1}: ${message}`);
  const before = file.text.slice(position - character, position);
  const text = before + file.text.slice(position, file.getLineEndOfPosition(position));
  error.stack = `${error}\n${text}\n${before.replace(/[^\t]/g, " ")}^`;
  return error;
}

export function textOf({ messageText }: ts.Diagnostic): string {
  return ts.flattenDiagnosticMessageText(messageText, " ");
}
