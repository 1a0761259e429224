// Seeded randomness, and the values that the page and the model both make from a write's number.

export const MAX_VALUE_BYTES = 1 << 20;
/** A value that is at least this long starts with the number of its write. */
export const NUMBERED_BYTES = 4;

/** Gives numbers from 0 up to 2^32. */
export function generator(seed) {
  let state = seed;
  return () => {
    state = (state + 0x9e3779b9) | 0;
    const mixed = Math.imul(state ^ (state >>> 16), 0x21f0aaad);
    const again = Math.imul(mixed ^ (mixed >>> 15), 0x735a2d97);
    return (again ^ (again >>> 15)) >>> 0;
  };
}

/** It does not compress. */
export function valueOf(number, size) {
  const words = Uint32Array.from(
    { length: Math.ceil(size / 4) },
    generator(Math.imul(number, 0x01000193) ^ 0x5bd1e995),
  );
  if (size >= NUMBERED_BYTES) words[0] = number;
  return new Uint8Array(words.buffer, 0, size);
}

export const numberOf = (value) => new DataView(value.buffer, value.byteOffset).getUint32(0, true);

/** Short, and different for different values. */
export function digestOf(value) {
  let hash = 0x811c9dc5;
  for (let at = 0; at < value.length; at++) hash = Math.imul(hash ^ value[at], 0x01000193);
  return `${value.length}:${hash >>> 0}`;
}

/** The number of the write that has these operations: that of its entry in the log, or else of its value. */
export function writeOf(operations) {
  const { value } = operations.find((it) => it.type === "add") ?? operations[0] ?? {};
  return value && numberOf(value);
}
