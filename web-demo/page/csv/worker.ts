// Reads one file off the page's thread. Given the file it answers with a summary, and after that
// each message with the next batch.
import { type Put, type Summary, toPuts } from "./puts.js";

const MAX_FILE_BYTES = 100e6;
const [BATCH_ROWS, BATCH_CHARACTERS] = [500, 250_000];

export type Reply = { summary: Summary } | { batch: Put[] } | { error: string };

let puts: Put[] = [];
let next = 0;

async function read(file: File): Promise<Reply> {
  if (file.size > MAX_FILE_BYTES) return { error: "The file is over 100 MB. Split it." };
  const { summary, ...rest } = toPuts(file.name, new Uint8Array(await file.arrayBuffer()));
  puts = rest.puts;
  return { summary };
}

function nextBatch(): Reply {
  const first = next;
  for (let characters = 0; next < Math.min(puts.length, first + BATCH_ROWS) && characters < BATCH_CHARACTERS; next++) {
    characters += puts[next]!.key.length + puts[next]!.value.length;
  }
  return { batch: puts.slice(first, next) };
}

addEventListener("message", async ({ data: file }: MessageEvent<File | undefined>) => {
  postMessage(file ? await read(file).catch((error: Error) => ({ error: error.message })) : nextBatch());
});
