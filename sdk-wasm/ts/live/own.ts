// The user's own writes, for as long as a live result may not show them.
import { pack, unpack } from "../bytes.js";
import type { Listed } from "../engine.js";
import type { WedgeError } from "../error.js";
import { Outcome } from "../outcome.js";
import type { Session } from "../session.js";
import type { Cache } from "../storage/cache.js";

/** Listing a large outbox takes long, so it gets only this share of the time. */
const LISTING_SHARE = 0.1;
const QUICK_MS = 1;
/** Of the certified writes, which matter to the results that were cached before them. */
const [MAX_CHANGES, MAX_BYTES] = [1000, 1 << 20];
const RECORD = "own";

export interface OwnWrite {
  changes: { key: Uint8Array; value: Uint8Array | undefined }[];
  block: number | undefined;
  fate: Outcome<void>;
  /** It is from the cache, and so says nothing about a result from the edge. */
  fromCache: boolean;
}

/** For each write its block, and for each of its changes whether that has a value. */
type Facts = [block: number, hasValues: boolean[]][];

const bytesOf = ({ changes }: OwnWrite): number =>
  changes.reduce((sum, { key, value }) => sum + key.length + (value?.length ?? 0), 0);

/** It has those in the outbox, and the latest that have been certified. It keeps the latter in the cache. */
export class OwnWrites {
  readonly loaded: Promise<void>;
  readonly listeners = new Set<() => void>();
  #session: Session;
  #cache: Cache;
  /** Both oldest first. */
  #certified: OwnWrite[] = [];
  #waiting = new Map<string, OwnWrite>();
  #timer: ReturnType<typeof setTimeout> | undefined;
  #restUntilMs = 0;

  constructor(session: Session, cache: Cache) {
    this.#session = session;
    this.#cache = cache;
    this.loaded = this.#load();
    session.listeners.on("status", () => this.#refreshSoon());
    this.#refresh();
  }

  /** Oldest first. */
  get all(): OwnWrite[] {
    return [...this.#certified, ...this.#waiting.values()];
  }

  #refreshSoon(): void {
    const waitMs = this.#restUntilMs - performance.now();
    if (waitMs <= 0 || this.#session.status.state === "closed") this.#refresh();
    else this.#timer ??= setTimeout(() => this.#refresh(), waitMs);
  }

  #refresh(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    if (this.#session.status.state === "closed") return;
    const fromMs = performance.now();
    const waiting = new Map<string, OwnWrite>();
    for (const listed of this.#session.engine.outbox(false) as Listed[]) {
      if (listed.state === "aborted") continue;
      const write = this.#waiting.get(listed.id) ?? this.#follow(listed);
      write.block = listed.block;
      waiting.set(listed.id, write);
    }
    this.#waiting = waiting;
    const tookMs = performance.now() - fromMs;
    this.#restUntilMs = tookMs > QUICK_MS ? fromMs + tookMs / LISTING_SHARE : 0;
    this.#tell();
  }

  #follow({ id, operations, block }: Listed): OwnWrite {
    const changes = operations.flatMap(({ key, value }) => (key ? [{ key, value }] : []));
    const write = { changes, block, fate: this.#session.fateOf(id), fromCache: false };
    const keep = (): void => {
      this.#waiting.delete(id);
      if (changes.length === 0 || this.#session.status.state === "closed") return;
      write.block ??= this.#session.certifiedBlocks - 1;
      this.#certified.push(write);
      this.#save();
      this.#tell();
    };
    const takeBack = (error: WedgeError): void => {
      // A write outlives its client.
      if (error.code !== "CLOSED" && this.#waiting.delete(id)) this.#tell();
    };
    write.fate.wait().then(keep, takeBack);
    return write;
  }

  #tell(): void {
    for (const listener of this.listeners) listener();
  }

  #save(): void {
    let [count, bytes] = [0, 0];
    const isTooOld = (write: OwnWrite): boolean => {
      count += write.changes.length;
      bytes += bytesOf(write);
      return count > MAX_CHANGES || bytes > MAX_BYTES;
    };
    const writes = (this.#certified = this.#certified.slice(this.#certified.findLastIndex(isTooOld) + 1));
    this.#cache.keep(RECORD, () => {
      const facts: Facts = writes.map(({ block, changes }) => [block!, changes.map((it) => Boolean(it.value))]);
      const parts = writes.flatMap(({ changes }) =>
        changes.flatMap(({ key, value }) => (value ? [key, value] : [key])),
      );
      return { facts, body: pack(parts) };
    });
  }

  async #load(): Promise<void> {
    const record = await this.#cache.load<Facts>(RECORD);
    if (!record) return;
    const [parts, fate] = [unpack(record.body), new Outcome<void>()];
    fate.succeed();
    const earlier = record.facts.map(([block, hasValues]) => {
      const changes = hasValues.map((has) => ({ key: parts.shift()!, value: has ? parts.shift() : undefined }));
      return { changes, block, fate, fromCache: true };
    });
    this.#certified = [...earlier, ...this.#certified];
  }
}
