// The layers beneath acme-client's Client, which drops the headers and the problem types that we need.
// The package is pinned to an exact version because of this.

declare module "acme-client/src/axios.js" {
  import type acme from "acme-client";

  const axios: typeof acme.axios;
  export default axios;
}

declare module "acme-client/src/http.js" {
  export interface Response {
    status: number;
    headers: Record<string, string | undefined>;
    data: unknown;
  }

  export default class HttpClient {
    directoryCache: unknown;
    constructor(directoryUrl: string);
    request(url: string, method: string, options?: { data?: unknown; [option: string]: unknown }): Promise<Response>;
    getDirectory(): Promise<unknown>;
    getNonce(): Promise<string>;
    createSignedBody(url: string, payload: unknown, header: { nonce: string; kid: string | null }): unknown;
  }
}

declare module "acme-client/src/api.js" {
  import type HttpClient from "acme-client/src/http.js";
  import type { Response } from "acme-client/src/http.js";

  export default class AcmeApi {
    constructor(http: HttpClient, accountUrl?: string);
    /** Without a payload, a POST-as-GET. */
    apiRequest(url: string, payload?: object): Promise<Response>;
    createAccount(payload: object): Promise<Response>;
    updateAccount(payload: object): Promise<Response>;
    createOrder(payload: object): Promise<Response>;
  }
}

declare module "acme-client/src/util.js" {
  const util: { /** In seconds; 0 for none. */ parseRetryAfterHeader(header: string | undefined): number };
  export default util;
}
