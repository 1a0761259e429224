// Turns a CSV file into puts. The whole file is checked first, so a bad one writes nothing.
import { clipped } from "../words.js";
import { toTable } from "./table.js";
import { FileError, toText } from "./text.js";

const [MAX_KEY_BYTES, MAX_VALUE_BYTES] = [1 << 10, 1 << 20];

export interface Put {
  type: "put";
  key: string;
  value: string;
}

export interface Summary {
  rows: number;
  keys: number;
  remarks: string[];
}

const exceeds = (text: string, bytes: number): boolean =>
  3 * text.length > bytes && new TextEncoder().encode(text).length > bytes;

export function toPuts(fileName: string, bytes: Uint8Array): { puts: Put[]; summary: Summary } {
  const { text, remarks } = toText(bytes);
  const { columns, rows, titleLines } = toTable(text);
  const prefix = `${fileName.replace(/(?<=.)\.[^.]*$/, "")}/`;
  const names = columns.map((name) => `${JSON.stringify(name)}:`);
  const puts = rows.map(({ line, cells }): Put => {
    // Written out, since an object would reorder columns with numbers for names.
    const [key, value] = [
      prefix + cells[0],
      `{${cells.map((cell, at) => names[at] + JSON.stringify(cell)).join(",")}}`,
    ];
    if (!cells[0]?.trim()) throw new FileError(`Line ${line} has nothing in its first column, which is the key.`);
    if (exceeds(key, MAX_KEY_BYTES)) throw new FileError(`Line ${line} gives a key of more than 1 KiB.`);
    if (exceeds(value, MAX_VALUE_BYTES)) throw new FileError(`Line ${line} gives a value of more than 1 MiB.`);
    return { type: "put", key, value };
  });
  const keys = new Set(puts.map((put) => put.key)).size;
  remarks.push(`Columns: ${clipped(columns.join(", "))}.`);
  if (titleLines.length > 0) remarks.push(`The text above the header, up to line ${titleLines.at(-1)}, was skipped.`);
  if (keys < puts.length) remarks.push("Where a key repeats, the later row counts.");
  return { puts, summary: { rows: puts.length, keys, remarks } };
}
