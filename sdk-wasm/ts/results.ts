// The objects that calls return.
import { outlineProof, readReceipt } from "#glue";
import type { Got, Item } from "./engine.js";
import { invalid, lifted } from "./error.js";
import { toOptions } from "./input.js";
import type { Outcome } from "./outcome.js";
import type * as api from "./types.js";

/** The block proof that settles a read. */
export type Certification = Outcome<Uint8Array | undefined>;

let decoder: TextDecoder | undefined;
/** A byte-order mark is part of the value. */
const toText = (bytes: Uint8Array): string => (decoder ??= new TextDecoder("utf-8", { ignoreBOM: true })).decode(bytes);

export class Phased<Proof> implements api.Phased {
  #certification: Outcome<Proof>;

  constructor(certification: Outcome<Proof>) {
    this.#certification = certification;
  }

  get phase(): api.Phase {
    return this.#certification.succeeded ? 2 : 1;
  }

  async certified(options?: api.WaitOptions): Promise<void> {
    await this.certification(options);
  }

  protected certification(options: api.WaitOptions | undefined): Promise<Proof> {
    return this.#certification.wait(toOptions(options).signal);
  }
}

class Valued extends Phased<Uint8Array | undefined> {
  readonly value: Uint8Array | undefined;

  constructor(value: Uint8Array | undefined, certification: Certification) {
    super(certification);
    this.value = value;
  }

  text(): string | undefined {
    return this.value && toText(this.value);
  }

  json<T = unknown>(): T | undefined {
    try {
      return this.value && (JSON.parse(toText(this.value)) as T);
    } catch {
      throw invalid("The value is not JSON. Use text() or value.");
    }
  }
}

export class Read extends Valued implements api.Read {
  readonly block: number | undefined;
  readonly ageMs: number;
  readonly proofBytes: number;
  readonly verifyMs: number;
  #material: Uint8Array;

  constructor(got: Got, verifyMs: number, certification: Certification) {
    super(got.value, certification);
    this.block = got.block;
    this.ageMs = got.ageMs;
    this.proofBytes = got.proofBytes;
    this.verifyMs = verifyMs;
    this.#material = got.material;
  }

  proof(): api.ProofOutline {
    return lifted(() => outlineProof(this.#material) as api.ProofOutline);
  }

  async receipt(options?: api.WaitOptions): Promise<Uint8Array> {
    const proof = await this.certification(options);
    return lifted(() => readReceipt(this.#material, proof));
  }
}

export class KeyValue extends Valued {
  readonly key: Uint8Array;

  constructor({ key, value }: Item, certification: Certification) {
    super(value, certification);
    this.key = key;
  }

  keyText(): string {
    return toText(this.key);
  }
}

export class Change extends KeyValue implements api.Change {
  readonly type: "put" | "delete";
  readonly block: number;

  constructor(item: Item, block: number, certification: Certification) {
    super(item, certification);
    this.type = item.type;
    this.block = block;
  }
}

export class Block extends Phased<Uint8Array | undefined> implements api.Block {
  readonly block: number;
  readonly entries: api.Entry[];

  constructor(block: number, entries: api.Entry[], certification: Certification) {
    super(certification);
    this.block = block;
    this.entries = entries;
  }
}

export function verdictOf(
  facts: api.VerdictFacts,
  fetchReceipt: (signal: AbortSignal | undefined) => Promise<Uint8Array>,
): api.Verdict {
  const receipt = async (options?: api.WaitOptions): Promise<Uint8Array> => {
    if (facts.outcome !== "convicted") throw invalid("Only a conviction has a receipt.");
    return fetchReceipt(toOptions(options).signal);
  };
  // Not enumerable, so that a verdict can be logged, cloned or posted as plain data.
  return Object.defineProperty({ ...facts }, "receipt", { value: receipt }) as api.Verdict;
}
