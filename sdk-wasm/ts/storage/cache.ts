// Records that a user's live queries keep on the device. Any of them may be lost, and none is shown damaged.
//
// Each has a body, and a small head that says how large it is and when it was last used.
import { checksum } from "#glue";
import { join, toText, toUtf8 } from "../bytes.js";
import { patiently } from "./journal.js";
import type { Storage, StorageChange } from "./storage.js";

export const CACHE = ".cache/";
const FORMAT = 1;
const [HEAD, BODY] = ["h", "b"];
const CHECKSUM_BYTES = 64;
/** Of all of a user's records, and of one. */
const [MAX_BYTES, MAX_RECORD_BYTES, MAX_RECORDS] = [16 << 20, 4 << 20, 256];
const PAUSE_MS = 1000;

/** `facts` are JSON, and cheap to change. */
export interface CacheRecord<Facts> {
  facts: Facts;
  body: Uint8Array;
}

interface Head<Facts = unknown> {
  bytes: number;
  usedAtMs: number;
  /** The checksum of the body that `facts` are about. Another tab may have replaced that. */
  of: string;
  facts: Facts;
}

/** The checksum covers the key, so a record under another's name counts as damaged. */
const checksumOf = (key: string, bytes: Uint8Array): string => checksum(join([[FORMAT], toUtf8(key), bytes]));

function seal(key: string, json: unknown, rest: Uint8Array = new Uint8Array()): Uint8Array {
  const bytes = join([toUtf8(JSON.stringify(json)), [0], rest]);
  return join([toUtf8(checksumOf(key, bytes)), bytes]);
}

const sealOf = (sealed: Uint8Array): string => toText(sealed.subarray(0, CHECKSUM_BYTES));

function unseal<T>([key, sealed]: [string, Uint8Array]): CacheRecord<T> | undefined {
  try {
    const bytes = sealed.subarray(CHECKSUM_BYTES);
    if (sealOf(sealed) !== checksumOf(key, bytes)) return undefined;
    const end = bytes.indexOf(0);
    return { facts: JSON.parse(toText(bytes.subarray(0, end))) as T, body: bytes.subarray(end + 1) };
  } catch {
    return undefined;
  }
}

/** It saves behind the client's back, at most once a second. A storage that fails only costs it records. */
export class Cache {
  #storage: Storage;
  #prefix: string;
  /** By name. Each makes its record only when that is about to be saved, and gives nothing to remove it. */
  #unsaved = new Map<string, () => CacheRecord<unknown> | undefined>();
  /** The bodies that this client has saved, and their heads. */
  #saved = new WeakMap<Uint8Array, Pick<Head, "of" | "bytes">>();
  #saving: Promise<void> | undefined;
  #endPause = (): void => {};
  #isClosed = false;

  constructor(storage: Storage, prefix: string) {
    this.#storage = storage;
    this.#prefix = prefix;
  }

  async load<Facts>(name: string): Promise<CacheRecord<Facts> | undefined> {
    const unsaved = this.#unsaved.get(name);
    if (unsaved) return unsaved() as CacheRecord<Facts> | undefined;
    const [[head], [body]] = await Promise.all([this.#load(HEAD + name), this.#load(BODY + name)]);
    const record = body && unseal<Facts>(body);
    if (!record) return void (body && this.keep(name, () => undefined));
    const newer = head && unseal<Head<Facts>>(head)?.facts;
    return newer?.of === sealOf(body[1]) ? { ...record, facts: newer.facts } : record;
  }

  /** A record that has the very same `body` as before is not written again. */
  keep(name: string, make: () => CacheRecord<unknown> | undefined): void {
    if (this.#isClosed) return;
    this.#unsaved.set(name, make);
    this.#saving ??= this.#saveAll();
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#endPause();
    await this.#saving;
  }

  #load(name: string): Promise<[string, Uint8Array][]> {
    return patiently(this.#storage, (async () => this.#storage.load(this.#prefix + name))()).catch(() => []);
  }

  async #saveAll(): Promise<void> {
    while (this.#unsaved.size > 0) {
      for (const [name, make] of Array.from(this.#unsaved)) {
        await this.#save(name, make()).catch(() => {});
        if (this.#unsaved.get(name) === make) this.#unsaved.delete(name);
      }
      if (this.#isClosed) continue;
      await new Promise<void>((resolve) => {
        const timer = setTimeout(resolve, PAUSE_MS);
        this.#endPause = () => resolve(clearTimeout(timer));
      });
    }
    this.#saving = undefined;
  }

  async #save(name: string, record: CacheRecord<unknown> | undefined): Promise<void> {
    const apply = (changes: StorageChange[]): Promise<void> => patiently(this.#storage, this.#storage.save(changes));
    if (!record || record.body.length > MAX_RECORD_BYTES) return apply(this.#removalOf(name));
    const [headKey, bodyKey] = [this.#prefix + HEAD + name, this.#prefix + BODY + name];
    const { facts } = record;
    const heads = await this.#load(HEAD);
    let saved = this.#saved.get(record.body);
    let body: StorageChange[] = [];
    if (!saved || !heads.some(([key]) => key === headKey)) {
      const sealed = seal(bodyKey, facts, record.body);
      saved = { of: sealOf(sealed), bytes: sealed.length };
      body = [[bodyKey, sealed]];
    }
    const others = heads.filter(([key]) => key !== headKey);
    const head: Head = { ...saved, usedAtMs: Date.now(), facts };
    await apply([...this.#roomFor(saved.bytes, others), [headKey, seal(headKey, head)], ...body]);
    this.#saved.set(record.body, saved);
  }

  /** Removes those that were used longest ago. */
  #roomFor(bytes: number, others: [string, Uint8Array][]): StorageChange[] {
    const heads = others.map((entry) => ({
      name: entry[0].slice(this.#prefix.length + HEAD.length),
      ...(unseal<Head>(entry)?.facts ?? { bytes: Infinity, usedAtMs: 0 }),
    }));
    heads.sort((a, b) => b.usedAtMs - a.usedAtMs);
    let total = bytes;
    const unwanted = heads.filter((head, at) => (total += head.bytes) > MAX_BYTES || at + 1 >= MAX_RECORDS);
    return unwanted.flatMap(({ name }) => this.#removalOf(name));
  }

  #removalOf(name: string): StorageChange[] {
    return [BODY, HEAD].map((part) => [this.#prefix + part + name, undefined]);
  }
}
