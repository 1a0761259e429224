// The entries of a live query, as changes are applied to them.
import { type KeyRange, type Scan, afterKey, compare } from "../input.js";
import { type Change, Removal } from "../results.js";
import type * as api from "../types.js";

/** It holds this many entries beyond its limit, so that most that leave need no new scan. */
const SPARE = 16;

export const capacityOf = ({ limit }: Scan): number => limit + SPARE;

/** It has every entry of its `range`, which is the start of the query's. */
export class Window {
  range: KeyRange;
  #scan: Scan;
  #entries: Change[];
  #isWhole = true;

  /** `entries` are the first of the query, and all of them unless they reach its capacity. */
  constructor(scan: Scan, entries: Change[]) {
    this.range = scan.range;
    this.#scan = scan;
    this.#entries = entries;
    this.#trim();
  }

  /** `undefined` if entries from beyond its range are needed. */
  get result(): Change[] | undefined {
    const { limit } = this.#scan;
    return this.#isWhole || this.#entries.length >= limit ? this.#entries.slice(0, limit) : undefined;
  }

  /** They are within its range, and in the order of the log. */
  apply(changes: Change[]): void {
    for (const change of changes) {
      const at = placeOf(this.#entries, change.key, this.#scan.reverse);
      const old = this.#entries[at];
      const replaced = old && compare(old.key, change.key) === 0 ? 1 : 0;
      if (change.value) this.#entries.splice(at, replaced, change);
      else this.#entries.splice(at, replaced);
    }
    this.#trim();
  }

  #trim(): void {
    const capacity = capacityOf(this.#scan);
    const last = this.#entries[capacity - 1];
    if (!last) return;
    this.#entries.length = capacity;
    this.#isWhole = false;
    this.range = this.#scan.reverse ? { ...this.range, from: last.key } : { ...this.range, until: afterKey(last.key) };
  }
}

/** The index of the first entry that does not come before `key`. */
export function placeOf(entries: readonly { key: Uint8Array }[], key: Uint8Array, reverse: boolean): number {
  let [low, high] = [0, entries.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (compare(entries[middle]!.key, key) * (reverse ? -1 : 1) < 0) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** What turns one result into another, in their order. */
export function difference(before: readonly Change[], after: readonly Change[], reverse: boolean): api.LiveChange[] {
  const changes: api.LiveChange[] = [];
  let [left, right] = [0, 0];
  while (left < before.length || right < after.length) {
    const [old, entry] = [before[left], after[right]];
    const order = old === entry ? 0 : !old ? 1 : !entry ? -1 : compare(old.key, entry.key) * (reverse ? -1 : 1);
    if (order < 0) changes.push(new Removal(old!.key));
    else if (order > 0 || (old !== entry && old!.version !== entry!.version)) changes.push(entry!);
    if (order <= 0) left++;
    if (order >= 0) right++;
  }
  return changes;
}
