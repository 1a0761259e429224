// Finds the table among a CSV file's rows. Where that would be a guess, it asks.
import { type Row, SAMPLE_ROWS, isBlank, mode, toRows } from "./rows.js";
import { FileError } from "./text.js";

export interface Layout {
  /** The header's line. Every row below it is then data. */
  header?: number | undefined;
  /** Lines to leave out. */
  skip?: readonly number[] | undefined;
  /** The name of a column. Where two rows could be the header, it is the one that has this. */
  key?: string | undefined;
}

export interface Table {
  headerLine: number;
  columns: string[];
  rows: Row[];
  remarks: string[];
}

const MAX_TITLE_ROWS = 10;
const TOTAL = /^\s*((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|totale|totaal|average|mean)\s*:?\s*$/i;

/** Without the empty cells that spreadsheets pad a row with. */
const width = (row: Row): number => row.cells.findLastIndex((cell) => !isBlank(cell)) + 1;
const isFigure = (cell: string | undefined): boolean => /^[\s+-]*\d[\d\s.,:/TZ+-]*$/.test(cell ?? "");
/** It could name a column: it is no figure, and nothing that stands for a missing one. */
const isName = (cell = ""): boolean => !/^[\s$€£(<>~+-]*\.?\d|^\s*(|n\/?a|#n\/a|nan|null|none|[-–?.]+)\s*$/i.test(cell);
/** A sentence that its commas have split. */
const isProse = (row: Row): boolean => row.cells.slice(1, width(row)).every((cell) => cell.startsWith(" "));

/** The columns that have figures in `rows`, and no names. */
function figureColumns(rows: Row[]): number[] {
  const holdsFigures = (column: number): boolean =>
    rows.some((row) => isFigure(row.cells[column])) && !rows.some((row) => isName(row.cells[column]));
  return [...(rows[0]?.cells.keys() ?? [])].filter(holdsFigures);
}

/** It has names, and no figure, above the columns of figures in `below`. */
function isHeading(row: Row, below: Row[]): boolean {
  const cells = figureColumns(below).map((column) => row.cells[column]);
  return cells.some(isName) && !cells.some(isFigure);
}

const titleOrHeader = (row: Row): FileError =>
  new FileError(`Line ${row.line} may be a title or the header. Say which line is the header.`, "header");

function findHeader(rows: Row[]): number {
  const sample = rows.slice(0, SAMPLE_ROWS);
  const [usual] = mode(sample.map(width));
  // A header may leave its last column unnamed.
  const isWide = (row: Row): boolean =>
    row.cells.length >= usual && width(row) >= Math.min(usual, Math.max(2, usual - 1));
  const isTitle = (row: Row, at: number): boolean => {
    const next = sample[at + 1];
    const isAboveNames = next && sample[at + 2] && isWide(next) && next.cells.slice(0, usual).every(isName);
    return usual > 1 && isProse(row) && Boolean(isAboveNames) && !isProse(next!);
  };
  const first = sample.findIndex((row, at) => isWide(row) && !isTitle(row, at));
  const [above, found] = [sample[first - 1], sample[first]];
  if (!found) return 0;
  // Where most rows have spaces after their commas, those do not make a title.
  const rest = sample.slice(first + 1);
  if (
    above?.line === found.line - 1 &&
    isWide(above) &&
    !isHeading(found, rest) &&
    rest.filter((row) => width(row) > 1 && isProse(row)).length > rest.length / 2
  )
    throw titleOrHeader(above);
  if (above?.line === found.line - 1 && !isHeading(found, rest)) {
    // The rows are wider than their header, and the first of them is no header.
    if (width(above) > 1 && !isProse(above)) return first - 1;
    if (width(above) === 1 && /^\S+$/.test(above.cells[0]!) && !found.cells.some(isFigure)) throw titleOrHeader(above);
  }
  // A title can be as wide as the table. Then a gap follows it, and names stand above columns of figures.
  const afterGap = sample.findIndex((row, at) => at > first && row.line > sample[at - 1]!.line + 1);
  const [rival, below] = [sample[afterGap], sample.slice(afterGap + 1)];
  if (!rival || width(rival) < usual) return first;
  const figures = figureColumns(below);
  const isData = (row: Row): boolean => figures.every((column) => isFigure(row.cells[column]));
  const isNamed = figures.some((column) => isName(rival.cells[column]));
  return isNamed && !sample.slice(first, afterGap).some(isData) ? afterGap : first;
}

/** What a cell looks like: a code or an address, a word with a capital, or any other. */
const shapeOf = (cell = ""): "code" | "capital" | "plain" =>
  /[\d@]/.test(cell) ? "code" : /^\s*\p{Lu}/u.test(cell) ? "capital" : "plain";

/** One of its cells looks like none in that column of `below`. */
const standsOut = (row: Row, below: Row[]): boolean =>
  row.cells.some(
    (cell, column) => !isBlank(cell) && below.every((other) => shapeOf(other.cells[column]) !== shapeOf(cell)),
  );

const lastLineOf = (row: Row): number => row.line + row.cells.join("").split("\n").length - 1;

/** A later row that may be the header, which would make the first a title. */
interface Rival {
  row: Row;
  isLikely: boolean;
}

/** The rivals of `rows[0]`. Where the columns hold text, no figure tells a header from data. */
function findRivals(rows: Row[], isPadded: boolean): Rival[] {
  const followsGap = (at: number): boolean =>
    at > 0 && at < rows.length && rows[at]!.line > lastLineOf(rows[at - 1]!) + 1;
  // In a padded file, a sentence with a comma looks like any row, so it needs no gap to be a title.
  const places = [...rows.slice(0, -1).keys()].filter(
    (at) => at <= MAX_TITLE_ROWS && (followsGap(at) || (isPadded && at === 1)),
  );
  const startsLikeTitle = shapeOf(rows[0]!.cells[0]) !== "plain";
  return places.flatMap((at) => {
    const [row, between, below] = [rows[at]!, rows.slice(1, at), rows.slice(at + 1)];
    const names = row.cells.slice(0, width(row));
    const recurs = (name: string, column: number): boolean => below.some((other) => other.cells[column] === name);
    if (names.length < mode(below.map(width))[0] || !names.every(isName) || names.some(recurs)) return [];
    if (!between.every((other) => standsOut(other, below))) return [];
    if (standsOut(row, below) && (startsLikeTitle || followsGap(at))) return [{ row, isLikely: true }];
    const isSetApart = startsLikeTitle && followsGap(at) && !followsGap(at + 1);
    return isSetApart && names.every((name) => shapeOf(name) !== "code") ? [{ row, isLikely: isPadded }] : [];
  });
}

/** The header's place in `rows`, with a remark if the row after a gap might have been it. */
function guessHeader(rows: Row[], isPadded: boolean, key: string | undefined): { at: number; doubt?: string } {
  const at = findHeader(rows);
  const found = rows[at]!;
  const rivals = width(found) > 1 ? findRivals(rows.slice(at, at + SAMPLE_ROWS), isPadded) : [];
  const keyed = [found, ...rivals.map(({ row }) => row)].filter((row) => row.cells.some((cell) => cell.trim() === key));
  if (keyed.length === 1) return { at: rows.indexOf(keyed[0]!) };
  const rival = rivals.findLast(({ isLikely }) => isLikely) ?? rivals[0];
  if (!rival) return { at };
  const doubt = `Line ${found.line} may be a title, with the header on line ${rival.row.line}.`;
  if (rival.isLikely) throw new FileError(`${doubt} Say which line is the header.`, "header");
  return { at, doubt: `${doubt} Line ${found.line} was read as the header.` };
}

/** It has figures above all columns of figures, and they are not years that name those. */
function refuseData(header: Row, below: Row[]): void {
  const cells = figureColumns(below.slice(0, SAMPLE_ROWS)).map((column) => header.cells[column]!);
  const areYears = isName(header.cells[0]) && cells.every((cell) => /^\s*(1[89]|20)\d\d([-/][\d/-]+)?\s*$/.test(cell));
  if (cells.length === 0 || !cells.every(isFigure) || areYears) return;
  const advice = "Add a header above it that names the columns, or say that it is the header.";
  throw new FileError(`Line ${header.line} holds data. ${advice}`, "header");
}

function refuseSecondHeader(header: Row, [next, ...below]: Row[]): void {
  if (!next || !isHeading(next, below.slice(0, SAMPLE_ROWS))) return;
  const message = `Lines ${header.line} and ${next.line} both look like a header. Remove one, or say which is the header.`;
  throw new FileError(message, "header");
}

/** Takes a last row that only sums up the others out of `rows`, and gives it. */
function takeTotal(rows: Row[]): Row | undefined {
  const [last, above] = [rows.at(-1), rows.slice(0, -1)];
  const label = last?.cells.findIndex((cell) => !isBlank(cell)) ?? 0;
  if (!last || above.length === 0 || !TOTAL.test(last.cells[label]!)) return undefined;
  const isSum = (column: number): boolean => {
    const sum = above.reduce((total, row) => total + Number(row.cells[column]), 0);
    return above.length > 1 && Math.abs(Number(last.cells[column]) - sum) <= 1e-6 * Math.abs(sum);
  };
  if (figureColumns(above).some((column) => column === label || isSum(column))) return rows.pop();
  if (above.some((row) => row.cells[label] === last.cells[label])) return undefined;
  throw new FileError(
    `Line ${last.line} looks like a total. Remove it, or name the header's line to keep every row.`,
    "header",
  );
}

function refuseUneven(header: Row, rows: Row[]): void {
  const wanted = width(header);
  const uneven = rows.find((row) => row.cells.length < wanted || width(row) > header.cells.length);
  if (!uneven) return;
  const cells = uneven.cells.length;
  const advice = cells < wanted ? "Complete or remove it." : "Put quotes around a cell that holds the delimiter.";
  throw new FileError(
    `Line ${uneven.line} has ${cells} cell${cells === 1 ? "" : "s"}, and the header on line ${header.line} has ${wanted}. ${advice}`,
  );
}

export function toTable(text: string, layout: Layout = {}): Table {
  const { rows: parsed, isPadded } = toRows(text);
  const all = parsed.filter((row) => !layout.skip?.includes(row.line));
  if (all.length === 0) throw new FileError("The file is empty.");
  const isGuess = layout.header === undefined;
  const { at, doubt } = isGuess
    ? guessHeader(all, isPadded, layout.key)
    : { at: all.findIndex((row) => row.line === layout.header) };
  const header = all[at];
  if (!header) throw new FileError(`No row starts on line ${layout.header}, so it cannot be the header.`, "header");
  if (isGuess && header.cells.slice(0, width(header)).every(isFigure))
    throw new FileError(`Line ${header.line} holds data. Add a header above it that names the columns.`);
  const isHeader = (row: Row): boolean => header.cells.every((name, column) => name === (row.cells[column] ?? ""));
  const rows = all.slice(at + 1).filter((row) => !isHeader(row));
  if (rows.length === 0) throw new FileError(`There are no rows below the header on line ${header.line}.`);
  const remarks = at > 0 ? [`The text above the header, up to line ${all[at - 1]!.line}, was skipped.`] : [];
  if (doubt) remarks.push(doubt);
  const total = isGuess ? takeTotal(rows) : undefined;
  if (total) remarks.push(`The total on line ${total.line} was skipped.`);
  refuseUneven(header, rows);
  if (isGuess) refuseData(header, rows);
  if (isGuess) refuseSecondHeader(header, rows);
  const used = [...header.cells.keys()].filter(
    (column) => !isBlank(header.cells[column]) || rows.some((row) => !isBlank(row.cells[column])),
  );
  const columns = used.map((column, index) => header.cells[column]!.trim() || `column ${index + 1}`);
  const twice = columns.find((name, index) => columns.indexOf(name) < index);
  if (twice) throw new FileError(`The header on line ${header.line} names the column “${twice}” twice. Rename one.`);
  for (const row of rows) row.cells = used.map((column) => row.cells[column] ?? "");
  return { headerLine: header.line, columns, rows, remarks };
}
