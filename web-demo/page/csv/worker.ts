// Reads one file off the page's thread. It answers each choice of options with a preview, and each
// other message with the next batch.
import {
  MAX_FILE_BYTES,
  type Put,
  hasUniqueColumn,
  readTable,
  toNumberedPuts,
  toPuts,
} from "../../../sdk-wasm/ts/csv/puts.js";
import type { Table } from "../../../sdk-wasm/ts/csv/table.js";
import { FileError } from "../../../sdk-wasm/ts/csv/text.js";
import { clipped } from "../words.js";
import { type Choice, type Preview, ROW_NUMBER } from "./choice.js";

const [BATCH_ROWS, BATCH_CHARACTERS] = [500, 250_000];
const [PREVIEW_ROWS, PREVIEW_COLUMNS] = [3, 1000];

let puts: Put[] = [];
let next = 0;

type Outcome = Omit<Preview, "columns" | "rows">;

function failure(error: unknown, key?: string): Outcome {
  if (!(error instanceof FileError)) return { key, error: `The file could not be read: ${String(error)}` };
  return { key, error: error.message, option: error.option };
}

function keyBy(table: Table, prefix: string, key: string | undefined): Outcome {
  try {
    const made = key === ROW_NUMBER ? toNumberedPuts(table, prefix) : toPuts(table, { prefix, key });
    puts = made.puts;
    return { key, plan: { ...made.summary, prefix, firstKey: puts[0]!.key } };
  } catch (error) {
    return failure(error, key);
  }
}

/** Unless the user has chosen, the key is the first column, or the row's number if no column could be one. */
function plan(table: Table, prefix: string, chosen: string | undefined): Outcome {
  if (chosen === ROW_NUMBER || table.columns.some((name) => name === chosen)) return keyBy(table, prefix, chosen);
  const byFirst = keyBy(table, prefix, table.columns[0]);
  if (byFirst.option !== "key" || hasUniqueColumn(table, prefix)) return byFirst;
  const byNumber = keyBy(table, prefix, ROW_NUMBER);
  byNumber.plan?.remarks.push("No column is unique, so each row’s number is its key.");
  return byNumber;
}

async function read({ file, key, ...layout }: Choice): Promise<Preview> {
  try {
    if (file.size > MAX_FILE_BYTES) throw new FileError("The file is over 100 MB. Split it.");
    const table = readTable(new Uint8Array(await file.arrayBuffer()), layout);
    const prefix = `${file.name.replace(/(?<=.)\.[^.]*$/, "")}/`;
    const rows = table.rows.slice(0, PREVIEW_ROWS).map(({ cells }) => cells.slice(0, PREVIEW_COLUMNS).map(clipped));
    return { columns: table.columns, rows, ...plan(table, prefix, key) };
  } catch (error) {
    return { columns: [], rows: [], ...failure(error) };
  }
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
