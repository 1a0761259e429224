// Reads one file off the page's thread. It answers each choice of options with a preview, and each
// other message with the next batch.
import { MAX_FILE_BYTES, type Put, type Summary, readTable, toPuts } from "../../../sdk-wasm/ts/csv/puts.js";
import type { Table } from "../../../sdk-wasm/ts/csv/table.js";
import { FileError } from "../../../sdk-wasm/ts/csv/text.js";
import { clipped } from "../words.js";

const [BATCH_ROWS, BATCH_CHARACTERS] = [500, 250_000];
const [PREVIEW_ROWS, PREVIEW_COLUMNS] = [3, 12];

export interface Choice {
  file: File;
  key?: string | undefined;
  encoding?: string | undefined;
  header?: number | undefined;
}

/** It has a `summary` if the file can be loaded so, and otherwise an `error`. */
export interface Preview {
  columns: string[];
  rows: string[][];
  summary?: Summary;
  error?: string;
  option?: FileError["option"];
}

let puts: Put[] = [];
let next = 0;

async function read({ file, key, ...layout }: Choice): Promise<Preview> {
  let table: Table | undefined;
  let outcome: Partial<Preview>;
  try {
    if (file.size > MAX_FILE_BYTES) throw new FileError("The file is over 100 MB. Split it.");
    table = readTable(new Uint8Array(await file.arrayBuffer()), layout);
    const prefix = `${file.name.replace(/(?<=.)\.[^.]*$/, "")}/`;
    const made = toPuts(table, { prefix, key: table.columns.find((name) => name === key) });
    puts = made.puts;
    outcome = { summary: made.summary };
  } catch (error) {
    outcome = { error: (error as Error).message, option: (error as FileError).option };
  }
  const rows = table?.rows.slice(0, PREVIEW_ROWS).map(({ cells }) => cells.slice(0, PREVIEW_COLUMNS).map(clipped));
  return { columns: table?.columns ?? [], rows: rows ?? [], ...outcome };
}

function nextBatch(): Put[] {
  const first = next;
  for (let characters = 0; next < Math.min(puts.length, first + BATCH_ROWS) && characters < BATCH_CHARACTERS; next++) {
    characters += puts[next]!.key.length + puts[next]!.value.length;
  }
  return puts.slice(first, next);
}

addEventListener("message", async ({ data: choice }: MessageEvent<Choice | undefined>) => {
  postMessage(choice ? await read(choice) : nextBatch());
});
