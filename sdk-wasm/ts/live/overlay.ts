// Lays the user's own writes over a live result.
import { nameOf } from "../bytes.js";
import { WedgeError } from "../error.js";
import { type Scan, isWithin, toOptions } from "../input.js";
import type { Outcome } from "../outcome.js";
import { type Change, OwnValue } from "../results.js";
import type * as api from "../types.js";
import type { Proof } from "./feed.js";
import type { OwnWrite, OwnWrites } from "./own.js";
import { applyTo } from "./window.js";

export class Pending extends OwnValue {
  readonly type = "put";
  readonly pending = true;
  readonly version = null;
  readonly phase = 0;
  #fate: Outcome<void>;

  constructor(key: Uint8Array, value: Uint8Array | undefined, fate: Outcome<void>) {
    super(key, value);
    this.#fate = fate;
  }

  async certified(options?: api.WaitOptions): Promise<void> {
    return this.#fate.wait(toOptions(options).signal);
  }

  async origin(): Promise<never> {
    throw new WedgeError("UNAVAILABLE", "The entry is pending, so it has no origin yet. Ask that of a later result.");
  }
}

export type Shown = Change | Pending;

/** A write lies over the result until a proof covers its block, so that it never shows undone in between. */
export class Overlay {
  onChange = (): void => {};
  readonly loaded: Promise<void>;
  #own: OwnWrites;
  #scan: Scan;
  /** Those within the query's range. */
  #changes = new WeakMap<OwnWrite, Pending[]>();

  constructor(own: OwnWrites, scan: Scan, signal: AbortSignal) {
    this.loaded = own.loaded;
    this.#own = own;
    this.#scan = scan;
    const listener = (): void => this.onChange();
    own.listeners.add(listener);
    signal.addEventListener("abort", () => own.listeners.delete(listener));
  }

  over(proof: Proof): readonly Shown[] {
    const changes = new Map<string, Pending>();
    for (const write of this.#own.all) {
      const isCovered = write.block !== undefined && write.block < proof.next;
      if (isCovered || (write.fromCache && !proof.fromCache)) continue;
      for (const change of this.#changesOf(write)) changes.set(nameOf(change.key), change);
    }
    if (changes.size === 0) return proof.entries;
    const entries: Shown[] = [...proof.entries];
    const known = [...changes.values()].filter(({ key }) => !proof.part || isWithin(key, proof.part));
    applyTo(entries, known, this.#scan.reverse);
    return entries;
  }

  #changesOf(write: OwnWrite): Pending[] {
    let changes = this.#changes.get(write);
    if (!changes) {
      const within = write.changes.filter(({ key }) => isWithin(key, this.#scan.range));
      changes = within.map(({ key, value }) => new Pending(key, value, write.fate));
      this.#changes.set(write, changes);
    }
    return changes;
  }
}
