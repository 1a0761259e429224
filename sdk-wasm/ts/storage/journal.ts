// Saves a client's records behind its back, in order, and again after a failure.
import { abortable } from "../outcome.js";
import type { Storage, StorageChange } from "./storage.js";

export type Entries = [string, Uint8Array][];

/** A storage that takes longer over one call counts as failed. Some browsers never answer an open. */
export const PATIENCE_MS = 5000;
const RETRY_MS = 2000;
/** A change that may wait does so for this long. A write then shares one save with the promise of a nearby edge. */
const SHARE_MS = 10;
/** Of one call of `save`, so that a long queue is not taken for a failure. */
const [MAX_CHANGES, MAX_BYTES] = [128, 4 << 20];

export class Journal {
  onKindChange = (): void => {};
  #storage: Storage;
  #comeFirst: (key: string) => boolean;
  /** Everything that should be stored, to store again after a failure. */
  #live = new Map<string, Uint8Array>();
  #unsaved = new Map<string, Uint8Array | undefined>();
  #mustFlush = false;
  #isUrgent = false;
  #later: ReturnType<typeof setTimeout> | undefined;
  #waiters: (() => void)[] = [];
  #saving: Promise<void> | undefined;
  #failedAtMs: number | undefined;
  #isAbandoned = false;

  /** After a failure, nothing is removed until the keys that `comeFirst` are stored. */
  constructor(storage: Storage, comeFirst: (key: string) => boolean) {
    this.#storage = storage;
    this.#comeFirst = comeFirst;
  }

  get isAbandoned(): boolean {
    return this.#isAbandoned;
  }

  get hasFailed(): boolean {
    return this.#isAbandoned || this.#failedAtMs !== undefined;
  }

  get kind(): "durable" | "memory" {
    return this.#storage.volatile || this.hasFailed ? "memory" : "durable";
  }

  /** What is stored could not be read, so it must not be overwritten. */
  abandon(): void {
    this.#isAbandoned = true;
  }

  /** These are stored already, and from now on this client answers for them. */
  adopt(entries: Entries): void {
    for (const [key, value] of entries) if (!this.#unsaved.has(key)) this.#live.set(key, value);
  }

  holds(prefix: string): boolean {
    for (const key of this.#live.keys()) if (key.startsWith(prefix)) return true;
    return false;
  }

  /** A change that `mayWait` is saved with the next that may not, or else soon. */
  set(key: string, value: Uint8Array | undefined, mayWait = false): void {
    if (this.#isAbandoned) return;
    const wasLive = this.#live.has(key);
    if (value) this.#live.set(key, value);
    else this.#live.delete(key);
    // While the storage fails, only removals of what it may hold pile up.
    if (this.#failedAtMs !== undefined && !value && this.#unsaved.get(key)) this.#unsaved.delete(key);
    else if (value || wasLive) this.#unsaved.set(key, value);
    if (this.#failedAtMs !== undefined && performance.now() <= this.#failedAtMs + RETRY_MS) return;
    // A hidden tab's timers are late.
    if (!mayWait || this.#storage.volatile || globalThis.document?.hidden) this.#saveNow();
    else this.#later ??= setTimeout(() => this.hurry(), SHARE_MS);
  }

  #saveNow(): void {
    clearTimeout(this.#later);
    this.#later = undefined;
    this.#isUrgent = true;
    this.#saving ??= this.#saveAll();
  }

  /** Saves the changes that wait. */
  hurry(): void {
    if (this.#later !== undefined) this.#saveNow();
  }

  /** The next save is to reach the disk itself, and all earlier ones with it. */
  flush(): void {
    this.#mustFlush = true;
  }

  /** Calls back once all that was set is saved, or has failed to be. */
  whenSaved(callback: () => void): void {
    this.hurry();
    if (this.#saving) this.#waiters.push(callback);
    else callback();
  }

  saved(): Promise<void> {
    return new Promise((resolve) => this.whenSaved(resolve));
  }

  /** Says whether everything is stored, after one more try if it was not. */
  async finish(): Promise<boolean> {
    this.hurry();
    await this.#saving;
    if (this.#failedAtMs !== undefined) await (this.#saving ??= this.#saveAll());
    return !this.hasFailed;
  }

  async #saveAll(): Promise<void> {
    await undefined; // The rest of this step's changes share the save.
    const kind = this.kind;
    do {
      const [changes, waiters, flush] = [this.#unsaved, this.#waiters, this.#mustFlush];
      [this.#unsaved, this.#waiters, this.#mustFlush] = [new Map(), [], false];
      this.#isUrgent = false;
      const everything = (): Map<string, Uint8Array | undefined> =>
        new Map([...[...this.#live].filter(([key]) => this.#comeFirst(key)), ...changes, ...this.#live]);
      const saved =
        (this.#failedAtMs === undefined && (await this.#save(changes, flush))) ||
        (await this.#save(everything(), true));
      this.#failedAtMs = saved ? undefined : performance.now();
      if (!saved) this.#unsaved = new Map([...[...changes].filter(([, value]) => !value), ...this.#unsaved]);
      for (const waiter of waiters) waiter();
    } while (this.#failedAtMs === undefined && this.#isUrgent && this.#unsaved.size > 0);
    this.#saving = undefined;
    for (const waiter of this.#waiters.splice(0)) waiter();
    if (this.kind !== kind) this.onKindChange();
  }

  async #save(changes: Iterable<StorageChange>, flush: boolean): Promise<boolean> {
    try {
      for (const part of parts(changes)) await patiently(this.#storage, this.#storage.save(part, { flush }));
      return true;
    } catch {
      return false;
    }
  }
}

function* parts(changes: Iterable<StorageChange>): Generator<StorageChange[]> {
  let [part, bytes]: [StorageChange[], number] = [[], 0];
  for (const change of changes) {
    part.push(change);
    bytes += change[1]?.length ?? 0;
    if (part.length < MAX_CHANGES && bytes < MAX_BYTES) continue;
    yield part;
    [part, bytes] = [[], 0];
  }
  if (part.length > 0) yield part;
}

/** Rejects if `storage` takes too long over `work`. */
export function patiently<T>(storage: Storage, work: Promise<T>, patienceMs = PATIENCE_MS): Promise<T> {
  if (storage.volatile) return work;
  const stop = new AbortController();
  const timer = setTimeout(() => stop.abort(), patienceMs);
  return abortable(work, stop.signal).finally(() => clearTimeout(timer));
}
