// Scans and watches. Each asks for its next part only when the app has taken the last.
import type { Engine } from "#glue";
import type { Blocks, CallEvent, Scanned } from "./engine.js";
import type { KeyRange } from "./input.js";
import { type Certification, KeyValue } from "./results.js";
import type { Session } from "./session.js";
import type { ScanEntry } from "./types.js";

const [MIN_PART, MAX_PART] = [16, 1024];
/** The edge keeps a scan's state for a minute after it was last used. */
const KEEP_EVERY_MS = 20_000;
/** A scan whose app takes no entry for this long is left to lapse. */
const MAX_IDLE_MS = 600_000;
const RETURNED = Symbol("returned");

/**
 * An iterator that ends at once on `return`, even while a `next` waits. `open` runs now, and what
 * it throws is thrown by the first `next`.
 */
export function stream<T>(open: (stop: AbortController) => AsyncIterable<T>): AsyncIterableIterator<T> {
  const stop = new AbortController();
  const opened = (async () => open(stop))();
  opened.catch(() => {});
  const iterator = (async function* () {
    try {
      for await (const item of await opened) {
        stop.signal.throwIfAborted();
        yield item;
      }
    } catch (error) {
      if (error !== RETURNED) throw error;
    } finally {
      stop.abort(RETURNED);
    }
  })();
  return {
    next: () => iterator.next(),
    return() {
      stop.abort(RETURNED);
      return iterator.return();
    },
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}

/** Has the app's signal stop a stream. */
export function linked(stop: AbortController, signal: AbortSignal | undefined): AbortSignal {
  signal?.addEventListener("abort", () => stop.abort(signal.reason), { signal: stop.signal });
  return stop.signal;
}

export async function* scan(
  session: Session,
  range: KeyRange,
  limit: number,
  windowMs: number,
  signal: AbortSignal,
): AsyncGenerator<ScanEntry> {
  let from: Uint8Array | undefined = range.from;
  let cursor: Uint8Array | undefined;
  while (from !== undefined && limit > 0) {
    const start: Uint8Array = from;
    const part: Scanned & { certification: Certification } = await session.ask(
      (engine, id) =>
        engine.scan(id, start, range.until, Math.min(Math.max(limit, MIN_PART), MAX_PART), cursor, windowMs),
      (event: Scanned) => ({ ...event, certification: session.certification(event.ticket) }),
      signal,
    );
    const keeper = part.stop && limit > part.entries.length ? keepState(session, part, signal) : undefined;
    try {
      for (const item of part.entries.slice(0, limit)) {
        yield new KeyValue(item, part.certification) as ScanEntry;
        keeper?.noteUse();
      }
    } finally {
      keeper?.stop();
    }
    [from, cursor, limit] = [part.stop, part.cursor, limit - part.entries.length];
  }
}

/** Reads an empty range from a scan's state now and then, so that the edge keeps it for a slow app. */
function keepState(
  session: Session,
  { cursor, stop }: Scanned,
  signal: AbortSignal,
): { noteUse(): void; stop(): void } {
  let idleMs = 0;
  const touch = (engine: Engine, id: number): void => engine.scan(id, stop!, stop, 1, cursor, Infinity);
  const timer = setInterval(() => {
    idleMs += KEEP_EVERY_MS;
    if (idleMs > MAX_IDLE_MS || session.status.state === "closed") return clearInterval(timer);
    // If the state is gone, the next part says so.
    session.ask(touch, () => {}, signal).catch(() => {});
  }, KEEP_EVERY_MS);
  timer.unref?.();
  return { noteUse: () => void (idleMs = 0), stop: () => clearInterval(timer) };
}

/** Blocks from `fromBlock`, or from now: whole, or as their changes to `range`. */
export function follow<Raw, T>(
  session: Session,
  { fromBlock, range, signal }: { fromBlock: number | undefined; range: KeyRange | undefined; signal: AbortSignal },
  convert: (block: number, entries: Raw[], certification: Certification) => T[],
): AsyncGenerator<T> {
  const start =
    fromBlock === undefined
      ? session.ask(
          (engine, id) => engine.head(id),
          (event: CallEvent & { type: "head" }) => event.cursor,
          signal,
        )
      : undefined;
  start?.catch(() => {});
  return (async function* () {
    let cursor = await start;
    for (;;) {
      yield* await session.ask(
        (engine, id) => engine.follow(id, fromBlock ?? 0, cursor, range?.from, range?.until),
        (event: Blocks) => {
          cursor = event.cursor;
          return event.blocks.flatMap((it) => convert(it.block, it.entries as Raw[], session.certification(it.ticket)));
        },
        signal,
      );
    }
  })();
}
