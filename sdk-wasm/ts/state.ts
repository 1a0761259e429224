// Reads from one state of the partition, which the first answer fixes and the edge keeps for a while.
import type { Engine } from "#glue";
import type { Got, Scanned } from "./engine.js";
import { WedgeError } from "./error.js";
import { type KeyRange, compare, nameOf } from "./input.js";
import { Mark, encodeKeys } from "./lists.js";
import { type Certification, KeyValue, Read, type Witness } from "./results.js";
import type { Session } from "./session.js";
import { limits } from "./wasm.js";

const MIN_PART = 16;
/** The edge keeps a state for a minute after it was last used. */
const KEEP_EVERY_MS = 20_000;
/** A scan whose app takes no entry for this long is left to lapse. */
const MAX_IDLE_MS = 600_000;
/** A cursor is a term's number, and then the size of its log. */
const CURSOR_SIZE_AT = 4;

interface Part<Event> {
  event: Event;
  tookMs: number;
  certification: Certification;
}

export class State {
  /** The edge has let go of it, or has been replaced. */
  isLost = false;
  /** Of the first answer. */
  certification: Certification | undefined;
  #session: Session;
  #witness: Witness;
  #windowMs: number;
  #cursor: Uint8Array | undefined;
  /** The read that is to fix it. */
  #first: Promise<unknown> | undefined;

  constructor(session: Session, witness: Witness, windowMs: number) {
    this.#session = session;
    this.#witness = witness;
    this.#windowMs = windowMs;
  }

  /** How many blocks it is made of, once it is fixed. */
  get size(): number | undefined {
    const cursor = this.#cursor;
    return cursor && Number(new DataView(cursor.buffer, cursor.byteOffset).getBigUint64(CURSOR_SIZE_AT, true));
  }

  /** One read for each key, in the order given. */
  async getMany(keys: readonly Uint8Array[], signal: AbortSignal | undefined): Promise<Read[]> {
    const missing = [...new Map(keys.map((key) => [nameOf(key), key])).values()].sort(compare);
    const reads = new Map<string, Read>();
    while (missing.length > 0) {
      const asked = encodeKeys(firstPart(missing));
      const { event, tookMs, certification } = await this.#ask<Got>(
        (engine, id) => engine.getMany(id, asked, this.#cursor, this.#windowMs),
        signal,
      );
      for (const [index, key] of missing.splice(0, event.values.length).entries())
        reads.set(nameOf(key), new Read({ key, got: event, index, tookMs }, certification, this.#witness));
    }
    return keys.map((key) => reads.get(nameOf(key))!);
  }

  /** It asks for the next part only when the app has taken the last. */
  async *scan(range: KeyRange, limit: number, signal: AbortSignal): AsyncGenerator<KeyValue> {
    let from: Uint8Array | undefined = range.from;
    while (from !== undefined && limit > 0) {
      const [start, count]: [Uint8Array, number] = [from, Math.min(Math.max(limit, MIN_PART), limits().partKeys)];
      const { event, certification }: Part<Scanned> = await this.#ask<Scanned>(
        (engine, id) => engine.scan(id, start, range.until, count, this.#cursor, this.#windowMs),
        signal,
      );
      const keeper = event.stop && limit > event.entries.length ? this.#keep(event.stop, signal) : undefined;
      try {
        for (const [index, item] of event.entries.slice(0, limit).entries()) {
          yield new KeyValue(item, new Mark(event.marks, index), certification, this.#witness);
          keeper?.noteUse();
        }
      } finally {
        keeper?.stop();
      }
      from = event.stop;
      limit -= event.entries.length;
    }
  }

  async #ask<Event extends Got | Scanned>(
    start: (engine: Engine, id: number) => void,
    signal: AbortSignal | undefined,
  ): Promise<Part<Event>> {
    while (this.#first) await this.#first;
    const isPinned = this.#cursor !== undefined;
    const take = (event: Event, tookMs: number): Part<Event> => {
      const certification = this.#session.certification(event.ticket);
      this.#cursor = event.cursor;
      this.certification ??= certification;
      return { event, tookMs, certification };
    };
    const asking = this.#session.ask(start, take, signal);
    if (!isPinned) this.#first = asking.catch(() => {}).then(() => (this.#first = undefined));
    try {
      return await asking;
    } catch (error) {
      this.isLost ||= isPinned && error instanceof WedgeError && error.code === "UNAVAILABLE";
      throw error;
    }
  }

  /** Reads an empty range now and then, so that the edge keeps the state for a slow app. */
  #keep(key: Uint8Array, signal: AbortSignal): { noteUse(): void; stop(): void } {
    let idleMs = 0;
    const touch = (engine: Engine, id: number): void => engine.scan(id, key, key, 1, this.#cursor, Infinity);
    const timer = setInterval(() => {
      idleMs += KEEP_EVERY_MS;
      if (idleMs > MAX_IDLE_MS || this.#session.status.state === "closed") return clearInterval(timer);
      // If the state is gone, the next part says so.
      this.#session.ask(touch, () => {}, signal).catch(() => {});
    }, KEEP_EVERY_MS);
    timer.unref?.();
    return { noteUse: () => void (idleMs = 0), stop: () => clearInterval(timer) };
  }
}

/** As many of the first keys as one request takes. */
function firstPart(keys: readonly Uint8Array[]): Uint8Array[] {
  const { partKeys, partKeysBytes } = limits();
  let bytes = 0;
  return keys.slice(0, partKeys).filter((key) => (bytes += key.length) <= partKeysBytes);
}
