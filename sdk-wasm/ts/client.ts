import type { Blocks, Got, Item } from "./engine.js";
import { invalid } from "./error.js";
import { toCount, toDuration, toKey, toOptions, toRange } from "./input.js";
import { listOutbox } from "./outbox.js";
import { Block, Change, Read } from "./results.js";
import type { Session } from "./session.js";
import { follow, linked, scan, stream } from "./streams.js";
import type * as api from "./types.js";
import { Writer } from "./writer.js";

const RESERVATIONS = [undefined, "best-effort", "mandatory"];

export class Client implements api.Client {
  readonly publicKey: string;
  #session: Session;
  #writer: Writer;
  #windowMs: number;

  constructor(session: Session, windowMs: number) {
    this.publicKey = session.engine.publicKey();
    this.#session = session;
    this.#writer = new Writer(session);
    this.#windowMs = windowMs;
  }

  get status(): api.Status {
    return this.#session.status;
  }

  get checkpoint(): api.Checkpoint | undefined {
    return this.status.state === "closed"
      ? undefined
      : (this.#session.engine.checkpoint() as api.Checkpoint | undefined);
  }

  put(key: api.Bytes, value: api.Bytes, options?: api.WaitOptions): Promise<api.Write> {
    return this.batch([{ type: "put", key, value }], options);
  }

  delete(key: api.Bytes, options?: api.WaitOptions): Promise<api.Write> {
    return this.batch([{ type: "delete", key }], options);
  }

  async add(value: api.Bytes, options?: api.AddOptions): Promise<api.Write> {
    const { signal, reserve } = this.#options(options, ["reserve"]);
    if (!RESERVATIONS.includes(reserve)) throw invalid('reserve is "best-effort" or "mandatory".');
    return this.#writer.write([{ type: "add", value }], signal, RESERVATIONS.indexOf(reserve));
  }

  async batch(operations: readonly api.Operation[], options?: api.WaitOptions): Promise<api.Write> {
    const { signal } = this.#options(options);
    if (!Array.isArray(operations) || operations.length === 0)
      throw invalid("A batch is an array of at least one operation.");
    return this.#writer.write(operations, signal);
  }

  async get(key: api.Bytes, options?: api.ReadOptions): Promise<api.Read> {
    const { signal, windowMs } = this.#startRead(options);
    const bytes = toKey(key);
    return this.#session.ask(
      (engine, id) => engine.get(id, bytes, windowMs),
      (got: Got, tookMs) => new Read(got, tookMs, this.#session.certification(got.ticket)),
      signal,
    );
  }

  async read(block: number, options?: api.ReadOptions): Promise<api.Block | undefined> {
    const { signal, windowMs } = this.#startRead(options);
    const number = toCount(block, "block number");
    return this.#session.ask(
      (engine, id) => engine.block(id, number, windowMs),
      ({ blocks: [it] }: Blocks) =>
        it && new Block(it.block, it.entries as api.Entry[], this.#session.certification(it.ticket)),
      signal,
    );
  }

  scan(options?: api.ScanOptions): AsyncIterableIterator<api.ScanEntry> {
    return stream((stop) => {
      const { signal, windowMs } = this.#startRead(options, ["prefix", "gte", "lt", "limit"]);
      const limit =
        options?.limit === undefined || options.limit === Infinity ? Infinity : toCount(options.limit, "limit");
      return scan(this.#session, toRange(options ?? {}), limit, windowMs, linked(stop, signal));
    });
  }

  watch(options?: api.WatchOptions): AsyncIterableIterator<api.Change> {
    return stream((stop) =>
      follow(
        this.#session,
        { ...this.#startFollow(options, stop, ["prefix"]), range: toRange({ prefix: options?.prefix }) },
        (block, items: Item[], certification) => items.map((item) => new Change(item, block, certification)),
      ),
    );
  }

  tail(options?: api.TailOptions): AsyncIterableIterator<api.Block> {
    return stream((stop) =>
      follow(
        this.#session,
        { ...this.#startFollow(options, stop), range: undefined },
        (block, entries: api.Entry[], certification) => [new Block(block, entries, certification)],
      ),
    );
  }

  outbox(): api.OutboxEntry[] {
    this.#writer.flush();
    return listOutbox(this.#session);
  }

  on<Name extends keyof api.Events>(name: Name, listener: (event: api.Events[Name]) => void): () => void {
    return this.#session.listeners.on(name, listener);
  }

  close(): Promise<void> {
    this.#writer.flush();
    return this.#session.close();
  }

  /** Throws if the client is closed. */
  #options<T extends api.WaitOptions>(options: T | undefined, known: string[] = []): Partial<T> {
    return this.#session.engine && toOptions(options, known);
  }

  /** A read comes after the writes of its own tick. */
  #startRead(
    options: api.ReadOptions | undefined,
    known: string[] = [],
  ): { signal: AbortSignal | undefined; windowMs: number } {
    const { signal, maxStalenessMs } = this.#options(options, ["maxStalenessMs", ...known]);
    this.#writer.flush();
    return { signal, windowMs: toDuration(maxStalenessMs, "maxStalenessMs", this.#windowMs) };
  }

  #startFollow(
    options: api.TailOptions | undefined,
    stop: AbortController,
    known: string[] = [],
  ): { fromBlock: number | undefined; signal: AbortSignal } {
    const { signal } = this.#startRead(options, ["fromBlock", ...known]);
    const fromBlock = options?.fromBlock === undefined ? undefined : toCount(options.fromBlock, "block number");
    return { fromBlock, signal: linked(stop, signal) };
  }
}
