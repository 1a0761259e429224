import { invalid } from "./error.js";
import { checkBytes, tooLarge } from "./input.js";
import type { Bytes, Operation } from "./types.js";
import { limits } from "./wasm.js";

const KINDS = ["add", "put", "delete"];
let encoder: TextEncoder | undefined;

/** Operations, copied into the borsh list that the Rust client takes. */
export class Edits {
  count = 0;
  /** Of keys and values. */
  sizeBytes = 0;
  #buffer = new Uint8Array(1024);
  #length = 4;

  /** Appends all of the operations, or throws and appends none. False if they do not fit beside the others. */
  append(operations: readonly Operation[]): boolean {
    const before = [this.count, this.sizeBytes, this.#length] as const;
    const { operations: maxCount, writeBytes } = limits();
    let fits = false;
    try {
      if (operations.length > maxCount) throw tooLarge("write", maxCount, "operations");
      for (const operation of operations) {
        this.#appendOne(operation);
        if (this.sizeBytes - before[1] > writeBytes) throw tooLarge("write", writeBytes);
      }
      fits = this.count <= maxCount && this.sizeBytes <= writeBytes;
      return fits;
    } finally {
      if (!fits) [this.count, this.sizeBytes, this.#length] = before;
    }
  }

  finish(): Uint8Array {
    this.#setLength(0, this.count);
    return this.#buffer.subarray(0, this.#length);
  }

  #appendOne(operation: Operation): void {
    const kind = KINDS.indexOf(operation?.type);
    if (kind < 0) throw invalid('An operation\'s type is "put", "delete" or "add".');
    this.#reserve(1);
    this.#buffer[this.#length++] = kind;
    this.#appendBytes(operation.type === "add" ? "" : operation.key, "key", limits().keyBytes);
    this.#appendBytes(operation.type === "delete" ? "" : operation.value, "value", limits().valueBytes);
    this.count++;
  }

  #appendBytes(bytes: Bytes, name: string, limit: number): void {
    checkBytes(bytes, name);
    if (bytes.length > limit) throw tooLarge(name, limit);
    const start = this.#length + 4;
    let length = bytes.length;
    if (typeof bytes === "string") {
      this.#reserve(4 + 3 * length);
      length = (encoder ??= new TextEncoder()).encodeInto(bytes, this.#buffer.subarray(start)).written;
      if (length > limit) throw tooLarge(name, limit);
    } else {
      this.#reserve(4 + length);
      this.#buffer.set(bytes, start);
    }
    this.#setLength(this.#length, length);
    this.#length = start + length;
    this.sizeBytes += length;
  }

  #setLength(at: number, length: number): void {
    for (let byte = 0; byte < 4; byte++) this.#buffer[at + byte] = length >>> (8 * byte);
  }

  #reserve(bytes: number): void {
    if (this.#length + bytes <= this.#buffer.length) return;
    const larger = new Uint8Array(2 * (this.#length + bytes));
    larger.set(this.#buffer.subarray(0, this.#length));
    this.#buffer = larger;
  }
}
