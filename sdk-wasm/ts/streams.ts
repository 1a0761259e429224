// Iterators that the app can end at any time, and watches. A watch asks for more only when the app has taken the last.
import type { Blocks, CallEvent } from "./engine.js";
import type { KeyRange } from "./input.js";
import type { Certification } from "./results.js";
import type { Session } from "./session.js";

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

/** Blocks from `fromBlock`, or from now: whole, or as their changes to `range`. */
export function follow<Raw, T>(
  session: Session,
  { fromBlock, range, signal }: { fromBlock: number | undefined; range: KeyRange | undefined; signal: AbortSignal },
  convert: (block: Blocks<Raw>["blocks"][number], certification: Certification) => T[],
): AsyncGenerator<T> {
  const start =
    fromBlock === undefined
      ? session.ask(
          (engine, id) => engine.head(id, range?.from ?? new Uint8Array()),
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
          return (event as Blocks<Raw>).blocks.flatMap((it) => convert(it, session.certification(it.ticket)));
        },
        signal,
      );
    }
  })();
}
