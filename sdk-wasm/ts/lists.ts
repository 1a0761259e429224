// Keys, ranges and versions, in the borsh encoding that the Rust client takes.
import type { KeyRange } from "./input.js";

const VERSION_BYTES = 32;
const MARK_BYTES = VERSION_BYTES + 8;

function join(parts: readonly ArrayLike<number>[]): Uint8Array {
  const joined = new Uint8Array(parts.reduce((length, part) => length + part.length, 0));
  let at = 0;
  for (const part of parts) {
    joined.set(part, at);
    at += part.length;
  }
  return joined;
}

const list = (items: readonly Uint8Array[]): Uint8Array =>
  join([[0, 8, 16, 24].map((shift) => items.length >>> shift), ...items]);

/** No key is so long that its length takes more than two bytes. */
const encodeKey = (key: Uint8Array): Uint8Array =>
  join([key.length < 0x80 ? [key.length] : [key.length | 0x80, key.length >>> 7], key]);

export const encodeKeys = (keys: readonly Uint8Array[]): Uint8Array => list(keys.map(encodeKey));

export const encodeRange = ({ from, until }: KeyRange): Uint8Array =>
  join(until ? [encodeKey(from), [1], encodeKey(until)] : [encodeKey(from), [0]]);

export const encodeContested = (keys: readonly Uint8Array[], ranges: readonly KeyRange[]): Uint8Array =>
  join([encodeKeys(keys), list(ranges.map(encodeRange))]);

export const encodeLive = (entries: readonly { key: Uint8Array; version: string }[]): Uint8Array =>
  list(entries.map(({ key, version }) => join([encodeKey(key), encodeVersion(version)])));

export const isVersion = (version: unknown): version is string | null =>
  version === null || (typeof version === "string" && /^[0-9a-f]{64}$/.test(version));

export const encodeVersion = (version: string | null): Uint8Array =>
  Uint8Array.from({ length: VERSION_BYTES }, (_, at) =>
    version ? parseInt(version.slice(2 * at, 2 * at + 2), 16) : 0,
  );

/** The version that starts at `offset`. */
function decodeVersion(bytes: Uint8Array, offset: number): string | null {
  const version = bytes.subarray(offset, offset + VERSION_BYTES);
  if (version.every((byte) => byte === 0)) return null;
  return Array.from(version, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

export const versionAt = (versions: Uint8Array, index: number): string | null =>
  decodeVersion(versions, index * VERSION_BYTES);

/** The version and the block of result number `index`, from the marks of a read's event. */
export class Mark {
  #marks: Uint8Array;
  #offset: number;

  constructor(marks: Uint8Array, index: number) {
    this.#marks = marks;
    this.#offset = index * MARK_BYTES;
  }

  get version(): string | null {
    return decodeVersion(this.#marks, this.#offset);
  }

  get block(): number {
    const bytes = this.#marks.subarray(this.#offset + VERSION_BYTES, this.#offset + MARK_BYTES);
    return bytes.reduceRight((block, byte) => block * 256 + byte, 0);
  }
}
