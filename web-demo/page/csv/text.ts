// From a file's bytes to its text.

/** What is wrong with a file, in words for its owner. */
export class FileError extends Error {}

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

/** The text, with "\n" for every line end, and a remark if the encoding was a guess. */
export function toText(bytes: Uint8Array): { text: string; remarks: string[] } {
  const encoding = encodingOf(bytes);
  const decode = (as: string, fatal = false): string =>
    new TextDecoder(as, { fatal })
      .decode(bytes)
      .replace(/\r*\n|\r/g, "\n")
      // oxlint-disable-next-line no-control-regex -- DOS programs end a file with Ctrl-Z
      .replace(/\x1a$/, "");
  let text: string;
  const remarks: string[] = [];
  try {
    text = decode(encoding, true);
  } catch {
    text = decode(encoding);
    // A file that is partly valid UTF-8 is damaged or mixed, and not in a code page.
    const invalid = text.match(/\ufffd/g)?.length ?? 0;
    const valid = (text.match(/[\u0080-\uffff]/g)?.length ?? 0) - invalid;
    if (encoding !== "utf-8" || bytes[0] === 0xef || valid >= invalid / 4) {
      throw new FileError(
        `Line ${lineAt(text, text.indexOf("\ufffd"))} is not valid ${encoding.toUpperCase()}. Save the file as UTF-8.`,
      );
    }
    text = decode("windows-1252");
    remarks.push("It is not UTF-8, so it was read as Windows-1252.");
  }
  if (text.includes("\0"))
    throw new FileError(`Line ${lineAt(text, text.indexOf("\0"))} holds a zero byte, so this is not a text file.`);
  return { text, remarks };
}
