// TypeScript 7 is a separate program, which a sandboxed process may not start. This is version 6, as ts-morph ships it:
// the package "typescript" under a second name would take the place of a project's own tsc command.
declare module "@ts-morph/common/dist/typescript.js" {
  import { ts } from "@ts-morph/common";
  export default ts;
}
