// One client's use of a storage: what it takes over at the start, and saving behind its back.
import { abortable } from "../outcome.js";
import type { Storage } from "./storage.js";

type Entries = [string, Uint8Array][];

/** A storage that takes longer counts as failed. Some browsers never answer an open. */
const PATIENCE_MS = 5000;
const RETRY_MS = 2000;
const LOCK_POLL_MS = 10;
const LAST_PARTITION = ".partition";

export class Journal {
  /** The lock of this name is held while the client lives, so that no other adopts its writes. */
  readonly owner = Array.from(crypto.getRandomValues(new Uint32Array(3)), (part) => part.toString(36)).join("-");
  onKindChange = (): void => {};
  #storage: Storage;
  #cloudPrefix: string;
  #prefix = "";
  #releases: (() => void)[] = [];
  /** Everything that should be stored, to store again after a failure. */
  #live = new Map<string, Uint8Array>();
  #unsaved = new Map<string, Uint8Array | undefined>();
  #waiters: (() => void)[] = [];
  #saving: Promise<void> | undefined;
  #failedAtMs: number | undefined;
  /** What is stored could not be read, so it must not be overwritten. */
  #unread = false;

  constructor(storage: Storage, cloudKey: string) {
    this.#storage = storage;
    this.#cloudPrefix = `${cloudKey}/`;
  }

  get kind(): "durable" | "memory" {
    return this.#storage.volatile || this.#unread || this.#failedAtMs !== undefined ? "memory" : "durable";
  }

  async lastPartition(): Promise<string | undefined> {
    const [entry] = await timed(this.#storage.load(this.#cloudPrefix + LAST_PARTITION)).catch(() => []);
    return entry && new TextDecoder().decode(entry[1]);
  }

  /** Calls `start` with the stored entries. No other client starts until what it sets is saved. */
  async open<T>(partition: string, start: (stored: Entries) => T): Promise<T> {
    this.#prefix = `${this.#cloudPrefix}${partition}/`;
    let release: (() => void) | undefined;
    let stored: Entries = [];
    try {
      release = await this.#lockStart();
      stored = await timed(this.#takeOver());
    } catch {
      this.#unread = true;
    }
    try {
      for (const [key, value] of stored) this.#live.set(this.#prefix + key, value);
      const started = start(stored);
      this.#change(this.#cloudPrefix + LAST_PARTITION, new TextEncoder().encode(partition));
      await this.#saving;
      return started;
    } finally {
      release?.();
    }
  }

  async #lockStart(): Promise<(() => void) | undefined> {
    for (let waitedMs = 0; waitedMs < PATIENCE_MS; waitedMs += LOCK_POLL_MS) {
      const release = await timed(this.#storage.lock(this.#prefix));
      if (release) return release;
      await new Promise((resolve) => setTimeout(resolve, LOCK_POLL_MS));
    }
    return undefined; // Its holder is a frozen tab.
  }

  /** The shared entries, and those of every owner whose lock is free. */
  async #takeOver(): Promise<Entries> {
    const load = async (prefix: string): Promise<Entries> =>
      (await this.#storage.load(this.#prefix + prefix)).map(([key, value]) => [key.slice(this.#prefix.length), value]);
    const all = await load("");
    const taken = all.filter(([key]) => !key.includes("/"));
    const owners = all.flatMap(([key]) => key.match(/^[^/]+(?=\/)/) ?? []);
    for (const owner of new Set([this.owner, ...owners])) {
      const release = await this.#storage.lock(this.#prefix + owner);
      if (!release) continue;
      this.#releases.push(release);
      // Read again under the lock, since the owner may have finished some before it went.
      if (owner !== this.owner) for (const entry of await load(`${owner}/`)) taken.push(entry);
    }
    return taken;
  }

  set(key: string, value: Uint8Array | undefined): void {
    this.#change(this.#prefix + key, value);
  }

  /** Calls back once all that was set is saved, or has failed to be. */
  whenSaved(callback: () => void): void {
    if (this.#saving) this.#waiters.push(callback);
    else callback();
  }

  async close(): Promise<void> {
    await this.#saving;
    for (const release of this.#releases.splice(0)) release();
  }

  #change(key: string, value: Uint8Array | undefined): void {
    if (this.#unread) return;
    const wasLive = this.#live.has(key);
    if (value) this.#live.set(key, value);
    else this.#live.delete(key);
    // While the storage fails, only removals of what it may hold pile up.
    if (this.#failedAtMs !== undefined && !value && this.#unsaved.get(key)) this.#unsaved.delete(key);
    else if (value || wasLive) this.#unsaved.set(key, value);
    if (this.#failedAtMs === undefined || performance.now() > this.#failedAtMs + RETRY_MS)
      this.#saving ??= this.#saveAll();
  }

  async #saveAll(): Promise<void> {
    await undefined; // The rest of this step's changes share the save.
    const kind = this.kind;
    do {
      const [changes, waiters] = [this.#unsaved, this.#waiters];
      [this.#unsaved, this.#waiters] = [new Map(), []];
      const everything = (): Map<string, Uint8Array | undefined> => new Map([...changes, ...this.#live]);
      const saved = (this.#failedAtMs === undefined && (await this.#save(changes))) || (await this.#save(everything()));
      this.#failedAtMs = saved ? undefined : performance.now();
      if (!saved) this.#unsaved = new Map([...[...changes].filter(([, value]) => !value), ...this.#unsaved]);
      for (const waiter of waiters) waiter();
    } while (this.#failedAtMs === undefined && this.#unsaved.size > 0);
    this.#saving = undefined;
    for (const waiter of this.#waiters.splice(0)) waiter();
    if (this.kind !== kind) this.onKindChange();
  }

  async #save(changes: Map<string, Uint8Array | undefined>): Promise<boolean> {
    try {
      const saving = this.#storage.save([...changes]);
      await (this.#storage.volatile ? saving : timed(saving));
      return true;
    } catch {
      return false;
    }
  }
}

function timed<T>(promise: Promise<T>): Promise<T> {
  const stop = new AbortController();
  const timer = setTimeout(() => stop.abort(), PATIENCE_MS);
  return abortable(promise, stop.signal).finally(() => clearTimeout(timer));
}
