/** RFC 9110 sets no limit. The longest that is registered has 17 characters. */
export const MAX_METHOD = 128;

const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;

/** Any token is one. Its case counts. */
export function isMethod(text: string): boolean {
  return text.length <= MAX_METHOD && TOKEN.test(text);
}
