// Importing this module alone keeps the rest of node-forge out of keymgr and egress.
declare module "node-forge/lib/asn1.js" {
  import type forge from "node-forge";

  const asn1: typeof forge.asn1 & { dateToUtcTime(date: Date): string; dateToGeneralizedTime(date: Date): string };
  export default asn1;
}
