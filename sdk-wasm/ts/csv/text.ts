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

function decode(bytes: Uint8Array, encoding: string, fatal = false): string {
  const decoder = new TextDecoder(encoding, { fatal });
  // Unless it streams, Node takes Windows-1252 for Latin-1.
  const text = decoder.decode(bytes, { stream: true }) + decoder.decode();
  // oxlint-disable-next-line no-control-regex -- DOS programs end a file with Ctrl-Z
  return text.replace(/\r*\n|\r/g, "\n").replace(/\x1a$/, "");
}

function tryDecode(bytes: Uint8Array, encoding: string): string | undefined {
  try {
    return decode(bytes, encoding, true);
  } catch (error) {
    if (error instanceof RangeError) throw new FileError(`There is no encoding “${encoding}”.`, "encoding");
    return undefined;
  }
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
    if (chosen || encoding !== "utf-8" || bytes[0] === 0xef || valid >= invalid / 4) {
      const message = `Line ${lineAt(text, text.indexOf("\ufffd"))} is not valid ${encoding.toUpperCase()}.`;
      throw new FileError(`${message} Choose the file's encoding, or save it as UTF-8.`, "encoding");
    }
    text = fromCodePage(bytes);
    remarks.push("It is not UTF-8, so it was read as Windows-1252.");
  }
  if (text.includes("\0"))
    throw new FileError(`Line ${lineAt(text, text.indexOf("\0"))} holds a zero byte, so this is not a text file.`);
  return { text, remarks };
}
