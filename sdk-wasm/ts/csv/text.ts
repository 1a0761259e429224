// From a file's bytes to its text.

/** What is wrong with a file, in words for its owner. */
export class FileError extends Error {
  /** The option that would settle it. */
  readonly option: "encoding" | "header" | "key" | undefined;

  constructor(message: string, option?: FileError["option"]) {
    super(message);
    this.option = option;
  }
}

const SAMPLE_BYTES = 4096;

function encodingOf(bytes: Uint8Array): string {
  const startsWith = (...mark: number[]): boolean => mark.every((byte, at) => bytes[at] === byte);
  if (startsWith(0x50, 0x4b, 3, 4) || startsWith(0xd0, 0xcf, 0x11, 0xe0))
    throw new FileError("This is a workbook or an archive. Save the sheet as CSV.");
  if (startsWith(0xff, 0xfe, 0, 0) || startsWith(0, 0, 0xfe, 0xff))
    throw new FileError("The file is in UTF-32. Save it as UTF-8.");
  if (startsWith(0xff, 0xfe)) return "utf-16le";
  if (startsWith(0xfe, 0xff)) return "utf-16be";
  // Without a mark, UTF-16 shows in the zero half of each delimiter and digit.
  const sample = bytes.subarray(0, SAMPLE_BYTES);
  const [even = 0, odd = 0] = [0, 1].map((half) => sample.filter((byte, at) => byte === 0 && at % 2 === half).length);
  if (Math.abs(even - odd) > sample.length / 16) return odd > even ? "utf-16le" : "utf-16be";
  return "utf-8";
}

const lineAt = (text: string, index: number): number => text.slice(0, index).split("\n").length;

/** The code pages that are offered. Any other that the platform knows can be named too. */
export const CODE_PAGES = ["windows-1252", "windows-1250", "windows-1251", "shift_jis"];

function decoderOf(encoding: string, fatal: boolean): (bytes?: Uint8Array) => string {
  try {
    const decoder = new TextDecoder(encoding, { fatal });
    // Unless it streams, Node takes Windows-1252 for Latin-1. A call without bytes ends the stream.
    return (bytes) => decoder.decode(bytes, { stream: bytes !== undefined });
  } catch {
    throw new FileError(`There is no encoding “${encoding}”.`, "encoding");
  }
}

const withNewlines = (text: string): string => text.replace(/\r*\n|\r/g, "\n");
// oxlint-disable-next-line no-control-regex -- DOS programs end a file with Ctrl-Z
const withoutEndMark = (text: string): string => text.replace(/\x1a$/, "");

function decode(bytes: Uint8Array, encoding: string, fatal = false): string {
  const next = decoderOf(encoding, fatal);
  return withoutEndMark(withNewlines(next(bytes) + next()));
}

function tryDecode(bytes: Uint8Array, encoding: string): string | undefined {
  try {
    return decode(bytes, encoding, true);
  } catch (error) {
    if (error instanceof FileError) throw error;
    return undefined;
  }
}

/** `text` starts on `firstLine`, and has a replacement character for what was not valid. */
function notValid(text: string, encoding: string, firstLine = 1): FileError {
  const line = firstLine - 1 + lineAt(text, text.indexOf("\ufffd"));
  const advice = "Choose the file's encoding, or save it as UTF-8.";
  return new FileError(`Line ${line} is not valid ${encoding.toUpperCase()}. ${advice}`, "encoding");
}

/** Nothing in a file says which code page it has. So it is read only if no other that is likely would differ. */
function fromCodePage(bytes: Uint8Array): string {
  const [western = "", central, , japanese] = CODE_PAGES.map((encoding) => tryDecode(bytes, encoding));
  const isAnotherScript = /[\u0080-\uffff]{3}|(?<![a-z])[À-ÿ]+(?![a-z])/i.test(western);
  const mayBeJapanese =
    /[\u3040-\u30ff\u4e00-\u9fff]/.test(japanese ?? "") && /[\x81-\x9f]|[\u0080-\uffff]{2}/.test(latin(bytes));
  if (western === central && !isAnotherScript && !mayBeJapanese) return western;
  const line = lineAt(western, western.search(/[\u0080-\uffff]/));
  const readings = CODE_PAGES.map((encoding) => {
    const [word] = decode(bytes, encoding).match(/[^\s,;|"]{0,12}[\u0080-\uffff][^\s,;|"]{0,12}/) ?? [];
    return `“${word}” in ${encoding}`;
  });
  throw new FileError(
    `The file is not UTF-8. Line ${line} has ${readings.join(", ")}. Choose its encoding, or save it as UTF-8.`,
    "encoding",
  );
}

/** The start of the file, with a character for each byte. */
const latin = (bytes: Uint8Array): string => String.fromCharCode(...bytes.subarray(0, 16 * SAMPLE_BYTES));

/** The text, with "\n" for every line end, and a remark if the encoding was a guess. */
export function toText(bytes: Uint8Array, chosen?: string): { text: string; remarks: string[] } {
  const found = encodingOf(bytes);
  const encoding = chosen ?? found;
  let text = tryDecode(bytes, encoding);
  const remarks: string[] = [];
  if (text === undefined) {
    text = decode(bytes, encoding);
    // A file that is partly valid UTF-8 is damaged or mixed, and not in a code page.
    const invalid = text.match(/\ufffd/g)?.length ?? 0;
    const valid = (text.match(/[\u0080-\uffff]/g)?.length ?? 0) - invalid;
    if (chosen || encoding !== "utf-8" || bytes[0] === 0xef || valid >= invalid / 4) throw notValid(text, encoding);
    text = fromCodePage(bytes);
    remarks.push("It is not UTF-8, so it was read as Windows-1252.");
  }
  if (text.includes("\0"))
    throw new FileError(`Line ${lineAt(text, text.indexOf("\0"))} holds a zero byte, so this is not a text file.`);
  return { text, remarks };
}

/** The encoding and the text of a file's first bytes, which may end within a character. Nothing is checked. */
export function peekText(start: Uint8Array, chosen?: string): { encoding: string; text: string } {
  const encoding = chosen ?? encodingOf(start);
  return { encoding, text: decode(start, encoding) };
}

export interface Line {
  number: number;
  text: string;
}

/** The lines of a file of any size, as its bytes come. */
export async function* toLines(
  chunks: AsyncIterable<Uint8Array>,
  encoding: string,
  maxLength: number,
): AsyncGenerator<Line> {
  // The strict one finds a fault, and the lenient one shows where it is.
  const [strict, lenient] = [decoderOf(encoding, true), decoderOf(encoding, false)];
  let [number, unfinished, returns] = [1, "", ""];
  function* linesEndedBy(chunk?: Uint8Array): Generator<Line> {
    const text = returns + lenient(chunk);
    try {
      strict(chunk);
    } catch {
      throw notValid(withNewlines(text), encoding, number);
    }
    // The next chunk may have the rest of this line end.
    returns = chunk ? text.slice(-2).match(/\r*$/)![0] : "";
    for (const [at, part] of withNewlines(text.slice(0, text.length - returns.length))
      .split("\n")
      .entries()) {
      if (at > 0) yield { number: number++, text: unfinished };
      unfinished = at > 0 ? part : unfinished + part;
      if (unfinished.length > maxLength) throw new FileError(`Line ${number} is too long.`);
    }
  }
  for await (const chunk of chunks) yield* linesEndedBy(chunk);
  yield* linesEndedBy();
  yield { number, text: withoutEndMark(unfinished) };
}
