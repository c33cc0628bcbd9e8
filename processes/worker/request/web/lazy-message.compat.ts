// Objects that pass for a web Request or Response, and make the real one only when they have to.
// Node does not promise that these classes keep every member on a prototype that can be patched, or that they take a
// Request or a Response by its private fields nowhere but in those members, in `new Request` and in `fetch`.

export type InitialHeaders = Headers | [string, string][];

type Message = Request | Response;
type Class = new (...args: never[]) => Message;
type Member = (this: unknown, ...args: unknown[]) => unknown;

/** By a member's name, what answers for it without the real object. Undefined means that it cannot this time. */
export type Shortcuts<State> = Record<string, (state: State) => unknown>;

/** What is known about a message, from which the real one can be made. */
export abstract class LazyMessage<Real extends Message = Message> {
  /** Set when the body has been taken without the real message. */
  protected wasRead = false;
  #real?: Real;
  #headers?: Headers;

  /** The same object for good, whether it is asked for before or after the real message is made. */
  get headers(): Headers {
    this.#headers ??= this.#real?.headers ?? this.#makeHeaders();
    return this.#headers;
  }

  /** The real message, with the headers as they are now. */
  get real(): Real {
    if (!this.#real) {
      this.#real = this.makeReal(this.#headers ?? this.#initialPairs());
      // Leaves the stream locked and disturbed, as reading it would have.
      if (this.wasRead) void this.#real.body?.getReader().read();
    }
    if (this.#headers) copyChanges(this.#headers, this.#real.headers);
    return this.#real;
  }

  /** Undefined once the real message has the body. */
  get bodyUsed(): boolean | undefined {
    return this.#real ? undefined : this.wasRead;
  }

  /** Whether the application has had the chance to change the headers. */
  protected get hasHeaders(): boolean {
    return this.#headers !== undefined;
  }

  /** Names and values in turn. */
  protected abstract initialHeaders(): readonly string[];
  protected abstract makeReal(headers: InitialHeaders): Real;

  /** Faster than passing the pairs to the constructor. */
  #makeHeaders(): Headers {
    const headers = new Headers();
    for (const [name, value] of this.#initialPairs()) headers.append(name, value);
    return headers;
  }

  #initialPairs(): [string, string][] {
    const list = this.initialHeaders();
    const pairs: [string, string][] = [];
    for (let index = 0; index < list.length; index += 2) pairs.push([list[index] as string, list[index + 1] as string]);
    return pairs;
  }
}

/** Leaves the others alone, because their names keep the case and the order in which `fetch` sends them. */
function copyChanges(from: Headers, to: Headers): void {
  if (from === to) return;
  for (const name of new Set([...from.keys(), ...to.keys()])) {
    const value = from.get(name);
    if (value === to.get(name)) continue;
    to.delete(name);
    if (name === "set-cookie") for (const cookie of from.getSetCookie()) to.append(name, cookie);
    else if (value !== null) appendJoined(to, name, value);
  }
}

/** A value that was joined with an empty one ends in a separator and a space, which `append` would trim. */
function appendJoined(headers: Headers, name: string, value: string): void {
  if (value.endsWith(" ")) appendJoined(headers, name, value.slice(0, -2));
  headers.append(name, value.endsWith(" ") ? "" : value);
}

/** A subclass adds its private fields to the object that it is given, which keeps its prototype. */
class Given {
  constructor(object: object) {
    // biome-ignore lint/correctness/noConstructorReturn: the only way to give a private field to another class's object
    return object;
  }
}

class StandIn extends Given {
  readonly #state: LazyMessage;

  constructor(prototype: object, state: LazyMessage) {
    super(Object.create(prototype));
    this.#state = state;
  }

  static stateOf(value: unknown): LazyMessage | undefined {
    return typeof value === "object" && value !== null && #state in value ? value.#state : undefined;
  }
}

/** Undefined unless the value is a stand-in. */
export const stateOf: (value: unknown) => LazyMessage | undefined = StandIn.stateOf;

/** The real message behind a stand-in, and any other value as it is. */
export function realOf<Value>(value: Value): Value {
  return (stateOf(value)?.real as Value | undefined) ?? value;
}

/**
 * Makes every member of a class work on stand-ins too, and returns what makes them. They have the class's own
 * prototype, so that `instanceof` and an application's additions to it hold for both kinds.
 */
export function allowStandIns<Real extends Message, State extends LazyMessage<Real>>(
  prototype: Real,
  shortcuts: Shortcuts<State>,
): (state: State) => Real {
  for (const name of Object.getOwnPropertyNames(prototype)) {
    const { get, value } = Object.getOwnPropertyDescriptor(prototype, name) as PropertyDescriptor;
    if (name === "constructor" || typeof (get ?? value) !== "function") continue;
    const member = redirected(get ?? value, shortcuts[name]);
    Object.defineProperty(prototype, name, get ? { get: member } : { value: member });
  }
  const { markAsUncloneable } = process.getBuiltinModule("node:worker_threads");
  return (state) => {
    const standIn = new StandIn(prototype, state);
    markAsUncloneable(standIn);
    return standIn as unknown as Real;
  };
}

function redirected<State>(original: Member, shortcut?: (state: State) => unknown): Member {
  function member(this: unknown, ...args: unknown[]): unknown {
    const state = stateOf(this);
    if (!state) return original.apply(this, args);
    const answer = shortcut?.(state as State);
    return answer === undefined ? original.apply(state.real, args) : answer;
  }
  return Object.defineProperties(member, { name: { value: original.name }, length: { value: original.length } });
}

/** Puts a class that differs only in its constructor in place of a global one. */
export function replaceConstructor(name: "Request" | "Response", construct: ProxyHandler<Class>["construct"]): void {
  const original: Class = globalThis[name];
  const value = new Proxy(original, { construct });
  Object.defineProperty(original.prototype, "constructor", { value });
  Object.defineProperty(globalThis, name, { value });
}
