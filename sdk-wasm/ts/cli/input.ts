// Reads files, and standard input in place of "-".
import { createReadStream } from "node:fs";
import { EXIT, Stop } from "./command.js";

export type Chunks = AsyncIterable<Buffer>;

export const openInput = (path: string): Chunks => (path === "-" ? process.stdin : createReadStream(path));

export const nameOfInput = (path: string): string => (path === "-" ? "The input" : path);

/** It stops reading as soon as there is too much. `name` is for that message. */
export async function readAll(input: Chunks, maxBytes: number, name: string): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of input) {
    bytes += chunk.length;
    if (bytes > maxBytes) throw new Stop("TOO_LARGE", EXIT.failed, `${name} is over ${maxBytes} bytes.`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

export const readInput = (path: string, maxBytes: number): Promise<Buffer> =>
  readAll(openInput(path), maxBytes, nameOfInput(path));

/** Gives `use` the start of the input, which has `bytes` or more if the input does, and all of it. Then closes it. */
export async function withStart<T>(
  input: Chunks,
  bytes: number,
  use: (start: Buffer, all: Chunks) => Promise<T>,
): Promise<T> {
  const iterator = input[Symbol.asyncIterator]();
  const first: Buffer[] = [];
  async function* all(): AsyncGenerator<Buffer> {
    yield* first;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  try {
    for (let read = 0; read < bytes;) {
      const next = await iterator.next();
      if (next.done) break;
      first.push(next.value);
      read += next.value.length;
    }
    return await use(Buffer.concat(first), all());
  } finally {
    await iterator.return?.();
  }
}
