// What import reads: a table in CSV, or an export. All of it is checked before any is given out.
import { createWriteStream } from "node:fs";
import { open, stat } from "node:fs/promises";
import { join } from "node:path";
import { pipeline } from "node:stream/promises";
import { MAX_FILE_BYTES, type Summary, readTable, toPuts } from "../csv/puts.js";
import { FileError } from "../csv/text.js";
import { type Call, misuse } from "./command.js";
import { type Format, type Pair, formatOf } from "./dump.js";
import { openInput, readInput } from "./files.js";
import { asText } from "./terminal.js";

const [MAX_KEY_BYTES, MAX_VALUE_BYTES] = [1 << 10, 1 << 20];
/** The largest value, with each byte escaped. */
const MAX_LINE_BYTES = 7 << 20;
export const TABLE_FLAGS = ["key", "keep-last", "encoding", "header", "skip"];

export interface Source {
  summary: Summary;
  pairs(): AsyncIterable<Pair> | Iterable<Pair>;
}

async function* linesOf(path: string): AsyncGenerator<Buffer> {
  let rest: Buffer = Buffer.alloc(0);
  for await (const chunk of openInput(path)) {
    rest = Buffer.concat([rest, chunk]);
    for (let end; (end = rest.indexOf(10)) >= 0; rest = rest.subarray(end + 1)) yield rest.subarray(0, end);
    if (rest.length > MAX_LINE_BYTES) throw new FileError("A line is too long to be an entry of an export.");
  }
  yield rest;
}

async function* entriesOf(path: string, format: Format, prefix: Buffer): AsyncGenerator<Pair> {
  let number = 0;
  for await (const bytes of linesOf(path)) {
    const line = asText(bytes)?.replace(/^\ufeff|\r$/g, "");
    if ((++number === 1 && format.header) || line?.trim() === "") continue;
    let pair: Pair;
    try {
      pair = format.read(line!);
    } catch {
      throw new FileError(`Line ${number} is not an entry of an export, which has a key and a value as strings.`);
    }
    const key = Buffer.concat([prefix, pair.key]);
    if (key.length > MAX_KEY_BYTES || pair.value.length > MAX_VALUE_BYTES)
      throw new FileError(`Line ${number} has a key of more than 1 KiB, or a value of more than 1 MiB.`);
    yield { key, value: pair.value };
  }
}

async function fromExport(call: Call, path: string, format: Format): Promise<Source> {
  const stray = TABLE_FLAGS.find((name) => call.has(name));
  if (stray) throw misuse(`This file is an export, so --${stray} does not apply.`);
  const pairs = (): AsyncIterable<Pair> => entriesOf(path, format, Buffer.from(call.text("prefix") ?? ""));
  let rows = 0;
  for await (const _ of pairs()) rows++;
  return { summary: { rows, keys: rows, remarks: [] }, pairs };
}

async function fromTable(call: Call, path: string): Promise<Source> {
  const skip = call.text("skip");
  if (skip !== undefined && !/^\d+(,\d+)*$/.test(skip)) throw misuse("--skip takes line numbers, such as 2 or 2,9.");
  const layout = { encoding: call.text("encoding"), header: call.count("header"), skip: skip?.split(",").map(Number) };
  const table = readTable(await readInput(path, MAX_FILE_BYTES), layout);
  const { puts, summary } = toPuts(table, {
    prefix: call.text("prefix") ?? "",
    key: call.text("key"),
    keepLast: call.has("keep-last"),
  });
  function* pairs(): Generator<Pair> {
    for (const { key, value } of puts) yield { key: Buffer.from(key), value: Buffer.from(value) };
  }
  return { summary, pairs };
}

/** A pipe is first copied into the folder `scratch`, since it is read twice. */
export async function sourceOf(call: Call, scratch: string): Promise<Source> {
  let path = call.args[0]!;
  if (path === "-" || !(await stat(path)).isFile()) {
    const copy = join(scratch, "input");
    await pipeline(openInput(path), createWriteStream(copy));
    path = copy;
  }
  const file = await open(path);
  const { buffer, bytesRead } = await file.read(Buffer.alloc(64), 0, 64, 0).finally(() => file.close());
  const start = buffer.toString("utf8", 0, bytesRead);
  const format = start === "" && /\.[ct]sv$/i.test(path) ? undefined : formatOf(start);
  return format ? fromExport(call, path, format) : fromTable(call, path);
}
