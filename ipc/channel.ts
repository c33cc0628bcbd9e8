import * as v from "valibot";
import { messageOf } from "../base/errors.ts";
import { Violation } from "./frames.ts";
import {
  type Answer,
  type Body,
  type Dispatcher,
  definitionOf,
  envelope,
  type MessageType,
  type Question,
} from "./messages.ts";
import { closeAll, type FrameListener, FrameSocket } from "./socket.ts";

// Bounds a relay's backlog, so that a flood neither fills its memory nor gets the recipient disconnected.
const MAX_BACKLOG = 32 * 1024 * 1024;
const MAX_UNANSWERED = 50_000;

/** The peer went away before it answered. */
export class ChannelClosed extends Error {}

export interface Peer extends Pick<FrameListener, "receive" | "gathers"> {
  dispatcher: Dispatcher;
  /** The largest frame that the peer may send. */
  frameLimit: number;
  /** Called once, unless `close` comes first. */
  onEnd(violation?: string): void;
}

/** What frames travel on: a Unix socket, or between machines a stream. */
export type Transport = Pick<FrameSocket, Exclude<keyof FrameSocket, "flushSync">>;

interface OpenQuestion {
  type: Question;
  resolve(answer: unknown): void;
  reject(error: Error): void;
}

type Handler = (body: unknown, ...descriptors: number[]) => unknown;

/** Typed messages to and from one peer. Descriptors given to it are closed once they are sent. */
export class Channel {
  readonly #socket: Transport;
  readonly #dispatcher: Dispatcher;
  readonly #questions = new Map<number, OpenQuestion>();
  #lastId = 0;

  constructor(line: number | ((listener: FrameListener) => Transport), peer: Peer) {
    this.#dispatcher = peer.dispatcher;
    const listener: FrameListener = {
      receive: peer.receive,
      gathers: peer.gathers,
      onFrame: (frame) => this.#onFrame(frame),
      onEnd: (violation) => {
        peer.onEnd(violation);
        this.close();
      },
    };
    this.#socket = typeof line === "number" ? new FrameSocket(line, peer.frameLimit, listener) : line(listener);
  }

  /** Bytes that the peer has yet to take. */
  get backlog(): number {
    return this.#socket.backlog;
  }

  /** Whether the backlog is so long that optional messages should be dropped or refused. */
  get isBehind(): boolean {
    return this.backlog > MAX_BACKLOG || this.#questions.size > MAX_UNANSWERED;
  }

  tell<T extends Exclude<MessageType, Question>>(type: T, body: Body<T>, ...descriptors: number[]): void {
    this.#socket.send({ type, body }, descriptors);
  }

  ask<T extends Question>(type: T, body: Body<T>, ...descriptors: number[]): Promise<Answer<T>> {
    if (this.#socket.closed) {
      closeAll(descriptors);
      return Promise.reject(new ChannelClosed("the process has ended"));
    }
    return new Promise((resolve, reject) => {
      this.#questions.set(++this.#lastId, { type, resolve, reject });
      this.#socket.send({ type, id: this.#lastId, body }, descriptors);
    });
  }

  /** Dispatches the messages that a peer sent before it exited. */
  readRemaining(): void {
    this.#socket.readRemaining();
  }

  close(): void {
    this.#socket.close();
    for (const question of this.#questions.values()) question.reject(new ChannelClosed("the process has ended"));
    this.#questions.clear();
  }

  #onFrame(frame: unknown): void {
    const content = validated(envelope, frame, "frame");
    if ("type" in content) this.#onMessage(content.type, content.id, content.body);
    else this.#onAnswer(content.answers, content.body, content.failure);
  }

  #onMessage(name: string, id: number | undefined, content: unknown): void {
    if (!Object.hasOwn(this.#dispatcher, name)) {
      throw new Violation(`a message that it may not send: ${JSON.stringify(name.slice(0, 64))}`);
    }
    const type = name as MessageType;
    const definition = definitionOf(type);
    if ((id === undefined) !== (definition.answer === undefined)) throw new Violation(`a malformed ${type} message`);
    const body = validated(definition.body, content, `${type} message`);
    const descriptors = this.#socket.claimDescriptors(definition.descriptors ?? 0);
    const handler = this.#dispatcher[type] as Handler;
    if (id === undefined) {
      handler(body, ...descriptors);
      return;
    }
    Promise.try(handler, body, ...descriptors).then(
      (answer) => this.#socket.send({ answers: id, body: answer }),
      (error) => this.#socket.send({ answers: id, failure: messageOf(error) }),
    );
  }

  #onAnswer(id: number, body: unknown, failure: string | undefined): void {
    const question = this.#questions.get(id);
    if (!question) throw new Violation("an answer to no question");
    if (failure !== undefined) question.reject(new Error(failure));
    else question.resolve(validated(definitionOf(question.type).answer ?? v.never(), body, `${question.type} answer`));
    this.#questions.delete(id);
  }
}

/** Throws a Violation unless the value fits the schema. */
export function validated<S extends v.GenericSchema>(schema: S, value: unknown, what: string): v.InferOutput<S> {
  const result = v.safeParse(schema, value, { abortEarly: true });
  if (!result.success) throw new Violation(`a malformed ${what}`);
  return result.output;
}
