// Files, and standard input in place of "-".
import { createReadStream, createWriteStream, rmSync } from "node:fs";
import { rename, stat } from "node:fs/promises";
import { once } from "node:events";
import { finished } from "node:stream/promises";
import { EXIT, Stop } from "./command.js";

export const openInput = (path: string): AsyncIterable<Buffer> =>
  path === "-" ? process.stdin : createReadStream(path);

export async function readInput(path: string, maxBytes: number): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of openInput(path)) {
    bytes += chunk.length;
    if (bytes > maxBytes)
      throw new Stop("TOO_LARGE", EXIT.failed, `${path === "-" ? "The input" : path} is over ${maxBytes} bytes.`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** Whatever is left at `path` goes when the program ends, by a signal too. */
export function removeAtExit(path: string): void {
  process.once("exit", () => rmSync(path, { recursive: true, force: true }));
}

/** A file takes its place only once it is whole. */
export async function withOutput(path: string, write: (to: NodeJS.WritableStream) => Promise<void>): Promise<void> {
  if (path === "-") return write(process.stdout);
  const isSpecial = await stat(path).then(
    (it) => !it.isFile(),
    () => false,
  );
  const draft = isSpecial ? path : `${path}.${process.pid}.part`;
  if (!isSpecial) removeAtExit(draft);
  const file = createWriteStream(draft);
  try {
    await once(file, "open");
    await Promise.all([finished(file), write(file).then(() => void file.end())]);
    if (!isSpecial) await rename(draft, path);
  } catch (error) {
    file.destroy();
    throw error;
  }
}
