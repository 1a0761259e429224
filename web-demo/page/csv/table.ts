// Finds the table in a CSV file's text: its delimiter, its header and its rows.
import Papa from "papaparse";
import { FileError } from "./text.js";

/** Of two that fit equally well, the first wins: a comma is the likeliest to be part of a cell. */
const DELIMITERS = ["\t", ";", ",", "|"];
const SAMPLE_ROWS = 200;

export interface Row {
  line: number;
  cells: string[];
}

export interface Table {
  columns: string[];
  rows: Row[];
  /** The lines above the header that were not empty. */
  titleLines: number[];
}

const isBlank = (cell: string | undefined): boolean => !cell?.trim();
/** Without the empty cells that spreadsheets pad a row with. */
const width = (row: Row): number => row.cells.findLastIndex((cell) => !isBlank(cell)) + 1;
const isFigure = (cell: string | undefined): boolean => /^[\s+-]*\d[\d\s.,:/TZ+-]*$/.test(cell ?? "");

/** The rows that are not empty. A sample is lenient, since its delimiter may be the wrong one. */
function parse(text: string, delimiter: string, sample = false): Row[] {
  const rows: Row[] = [];
  let [line, cursor] = [1, 0];
  Papa.parse<string[]>(text, {
    delimiter,
    newline: "\n",
    step({ data: cells, errors: [error], meta }, parser) {
      if (error && !sample)
        throw new FileError(
          `Line ${line} has a quote that is ${error.code === "MissingQuotes" ? "never closed" : "out of place"}. Write a quote inside a quoted cell as two.`,
        );
      // Files that were joined keep their byte-order marks.
      if (cells[0]?.startsWith("\ufeff")) cells[0] = cells[0].slice(1);
      if (!cells.every(isBlank)) rows.push({ line, cells });
      if (sample && rows.length === SAMPLE_ROWS) parser.abort();
      for (; cursor < meta.cursor; cursor++) if (text[cursor] === "\n") line++;
    },
  });
  return rows;
}

/** The most common value, the larger on a tie, and how often it occurs. */
function mode(values: number[]): [value: number, count: number] {
  const counts = new Map<number, number>();
  for (const value of values) counts.set(value, (counts.get(value) ?? 0) + 1);
  return [...counts].sort((a, b) => b[1] - a[1] || b[0] - a[0])[0] ?? [0, 0];
}

/** The one that splits the most rows into the same number of cells. */
function findDelimiter(text: string): string {
  const fits = DELIMITERS.map((delimiter) => {
    const [cells, rows] = mode(parse(text, delimiter, true).map((row) => row.cells.length));
    return { delimiter, rows: cells > 1 ? rows : 0, cells };
  });
  const [best] = fits.sort((a, b) => b.rows - a.rows || b.cells - a.cells);
  return best?.rows ? best.delimiter : ",";
}

function findHeader(rows: Row[]): number {
  const sample = rows.slice(0, SAMPLE_ROWS);
  const [usual] = mode(sample.map(width));
  // A header may leave its last column unnamed.
  const first = sample.findIndex(
    (row) => row.cells.length >= usual && width(row) >= Math.min(usual, Math.max(2, usual - 1)),
  );
  // A title can be as wide as the table. Then a gap follows it, and names stand above columns of figures.
  const afterGap = sample.findIndex((row, at) => at > first && row.line > sample[at - 1]!.line + 1);
  const [rival, below] = [sample[afterGap], sample.slice(afterGap + 1)];
  if (!rival || below.length === 0 || width(rival) < usual) return first;
  const figures = [...rival.cells.keys()].filter((column) => below.every((row) => isFigure(row.cells[column])));
  const isData = (row: Row): boolean => figures.every((column) => isFigure(row.cells[column]));
  const isNamed =
    figures.length > 0 && figures.every((column) => !isFigure(rival.cells[column]) && !isBlank(rival.cells[column]));
  return isNamed && !sample.slice(first, afterGap).some(isData) ? afterGap : first;
}

export function toTable(text: string): Table {
  const [hint = "", declared] = text.match(/^"?sep=(.)"?(?=\n)/i) ?? [];
  const body = text.slice(hint.length);
  const all = parse(body, declared ?? findDelimiter(body));
  const at = findHeader(all);
  const header = all[at];
  if (!header) throw new FileError("The file is empty.");
  if (header.cells.slice(0, width(header)).every(isFigure))
    throw new FileError(`Line ${header.line} holds data. Add a header above it that names the columns.`);
  const isHeader = (row: Row): boolean => header.cells.every((name, column) => name === (row.cells[column] ?? ""));
  const rows = all.slice(at + 1).filter((row) => !isHeader(row));
  if (rows.length === 0) throw new FileError(`There are no rows below the header on line ${header.line}.`);
  const wanted = width(header);
  const uneven = rows.find((row) => row.cells.length < wanted || width(row) > header.cells.length);
  if (uneven) {
    const cells = uneven.cells.length;
    const advice = cells < wanted ? "Complete or remove it." : "Put quotes around a cell that holds the delimiter.";
    throw new FileError(
      `Line ${uneven.line} has ${cells} cell${cells === 1 ? "" : "s"}, and the header on line ${header.line} has ${wanted}. ${advice}`,
    );
  }
  const used = [...header.cells.keys()].filter((column) =>
    [header, ...rows].some((row) => !isBlank(row.cells[column])),
  );
  const columns = used.map((column, index) =>
    isBlank(header.cells[column]) ? `column ${index + 1}` : header.cells[column]!,
  );
  const twice = columns.find((name, index) => columns.indexOf(name) < index);
  if (twice) throw new FileError(`The header on line ${header.line} names the column “${twice}” twice. Rename one.`);
  for (const row of rows) row.cells = used.map((column) => row.cells[column] ?? "");
  return { columns, rows, titleLines: all.slice(0, at).map((row) => row.line) };
}
