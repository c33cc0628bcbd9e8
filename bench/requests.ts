// Requests that are more than wrk's bare GET.

export interface RequestShape {
  headers: Record<string, string>;
  /** Makes the request a POST. */
  body?: string;
}

export const FROM_BROWSER: RequestShape = {
  headers: {
    Connection: "keep-alive",
    "sec-ch-ua": '"Chromium";v="140", "Not=A?Brand";v="24"',
    "sec-ch-ua-mobile": "?0",
    "sec-ch-ua-platform": '"Linux"',
    "Upgrade-Insecure-Requests": "1",
    "User-Agent":
      "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
    Accept: "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8",
    "Sec-Fetch-Site": "same-origin",
    "Sec-Fetch-Mode": "navigate",
    "Sec-Fetch-Dest": "document",
    "Accept-Encoding": "gzip, deflate, br, zstd",
    "Accept-Language": "en-GB,en;q=0.9",
    Cookie: "theme=dark; session=4f6c1d0b9a7e42c58d3b6a1f0e9c7d25; consent=necessary",
  },
};

export const JSON_POST: RequestShape = {
  headers: { "Content-Type": "application/json" },
  body: JSON.stringify({ product: "teapot", quantity: 2, tags: ["gift", "fragile"], note: "Leave it at the door" }),
};

/** As a script for wrk. JSON's strings are Lua's too, as long as they are printable ASCII. */
export function wrkScript({ headers, body }: RequestShape): string {
  const quote = JSON.stringify;
  const lines = Object.entries(headers).map(([name, value]) => `wrk.headers[${quote(name)}] = ${quote(value)}`);
  if (body !== undefined) lines.push('wrk.method = "POST"', `wrk.body = ${quote(body)}`);
  return lines.join("\n");
}
