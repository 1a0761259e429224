// Keeps one live query's result in the cache, and gets it back.
import { checksum } from "#glue";
import { join, pack, toUtf8, unpack } from "../bytes.js";
import type { Item } from "../engine.js";
import type { KeyRange, Scan } from "../input.js";
import { encodeRange } from "../lists.js";
import { KeyValue } from "../results.js";
import type { Cache } from "../storage/cache.js";
import type { Proof } from "./feed.js";

interface Facts {
  /** By the device's clock, or `null` if the age had no bound. */
  provedAtMs: number | null;
  /** The entries are the state after this many certified blocks. `null` if they were in Phase I. */
  size: number | null;
  /** The first block that they know nothing of. */
  next: number;
}

export interface Kept {
  entries: Item[];
  marks: Uint8Array;
  /** If the entries are only the start of the query's. */
  range: KeyRange | undefined;
  ageMs: number;
  size: number | undefined;
  next: number;
}

function bodyOf({ entries, part }: Proof): Uint8Array {
  const bounds = pack(part ? [part.from, ...(part.until ? [part.until] : [])] : []);
  const marks = join(entries.map((entry) => KeyValue.markOf(entry).bytes));
  return pack([bounds, marks, ...entries.flatMap((entry) => [entry.key, entry.value!])]);
}

export class Keeper {
  #cache: Cache;
  #name: string;
  #bodies = new WeakMap<Proof, Uint8Array>();

  constructor(cache: Cache, { range, limit, reverse }: Scan) {
    this.#cache = cache;
    this.#name = checksum(join([encodeRange(range), toUtf8(`${limit} ${reverse}`)])).slice(0, 32);
  }

  async load(): Promise<Kept | undefined> {
    const record = await this.#cache.load<Facts>(this.#name);
    if (!record) return undefined;
    const [bounds, marks, ...rest] = unpack(record.body);
    const [from, until] = unpack(bounds!);
    const entries: Item[] = [];
    for (let at = 0; at < rest.length; at += 2) entries.push({ type: "put", key: rest[at]!, value: rest[at + 1]! });
    const ageMs = Date.now() - (record.facts.provedAtMs ?? -Infinity);
    // If the clock has gone back, it may have any age.
    const facts = { ageMs: ageMs >= 0 ? ageMs : Infinity, size: record.facts.size ?? undefined };
    return { entries, marks: marks!, range: from && { from, until }, next: record.facts.next, ...facts };
  }

  keep(proof: Proof): void {
    this.#cache.keep(this.#name, () => {
      const body = this.#bodies.get(proof) ?? bodyOf(proof);
      this.#bodies.set(proof, body);
      const size = proof.certification.succeeded ? proof.size : null;
      const facts: Facts = { provedAtMs: Math.floor(Date.now() - proof.age()), size, next: proof.next };
      return { body, facts };
    });
  }

  drop(): void {
    this.#cache.keep(this.#name, () => undefined);
  }
}
