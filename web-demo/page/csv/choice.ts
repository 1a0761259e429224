// What the page and the worker that reads a file tell each other.
import type { Summary } from "../../../sdk-wasm/ts/csv/puts.js";
import type { FileError } from "../../../sdk-wasm/ts/csv/text.js";

/** In place of a key column. No column has this name. */
export const ROW_NUMBER = "";

export interface Choice {
  file: File;
  key?: string | undefined;
  encoding?: string | undefined;
  header?: number | undefined;
}

/** What loading the file would write. */
export interface Plan extends Summary {
  prefix: string;
  firstKey: string;
}

/** It has a `plan` if the file can be loaded so, and otherwise an `error`. */
export interface Preview {
  columns: string[];
  rows: string[][];
  /** The key column that was used. */
  key: string | undefined;
  plan?: Plan;
  error?: string;
  option?: FileError["option"];
}
