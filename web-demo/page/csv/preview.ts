// Shows how a file is understood, and lets the user correct that before anything is written.
import { byId, html, setNote, setText } from "../dom.js";
import { clipped, counted, number } from "../words.js";
import { type Choice, type Preview, ROW_NUMBER } from "./choice.js";

/** `all` also accepts the waiting files, as far as they need no choice. */
export type Decision = "load" | "all" | "skip" | Omit<Choice, "file">;

function drawSheet({ columns, rows }: Preview): void {
  const line = (tag: "th" | "td", cells: string[]): Node => html("tr", "", ...cells.map((it) => html(tag, "", it)));
  const names = columns.slice(0, rows[0]?.length).map(clipped);
  byId("preview-rows").replaceChildren(...(rows[0] ? [line("th", names), ...rows.map((it) => line("td", it))] : []));
  const shown =
    names.length < columns.length ? ` The first ${number(names.length)} are shown, and all are loaded.` : "";
  const sheet = byId("preview-rows").parentElement!;
  const wide = sheet.scrollWidth > sheet.clientWidth ? " The table scrolls sideways." : "";
  setText("preview-size", rows[0] ? `The file has ${counted(columns.length, "column")}.${shown}${wide}` : "");
}

function drawOutcome({ plan, error = "", option }: Preview): void {
  if (!plan) return setNote("preview-note", "bad", error, option === "key" ? " “Row number” keeps every row." : "");
  const text = [`${counted(plan.rows, "row")}.`, ...plan.remarks, "The first key is "].join(" ");
  setNote("preview-note", "", text, html("code", "", plan.firstKey));
}

/** Waits for a button, or for a change of an option. `waiting` is how many files come after this one. */
export async function decide(
  choice: Choice,
  preview: Preview,
  waiting: number,
  signal: AbortSignal,
): Promise<Decision> {
  const form = byId("preview");
  const [key, encoding] = [byId<HTMLSelectElement>("csv-key"), byId<HTMLSelectElement>("csv-encoding")];
  const header = byId<HTMLInputElement>("csv-header");
  const { columns, plan, option } = preview;
  setText("preview-name", clipped(choice.file.name));
  form.hidden = false;
  drawSheet(preview);
  drawOutcome(preview);
  key.replaceChildren(...columns.map((name) => new Option(clipped(name), name)), new Option("Row number", ROW_NUMBER));
  key.value = preview.key ?? ROW_NUMBER;
  encoding.value = choice.encoding ?? "";
  header.value = String(choice.header ?? "");
  key.parentElement!.hidden = columns.length === 0;
  encoding.parentElement!.hidden = option !== "encoding" && choice.encoding === undefined;
  header.parentElement!.hidden = option !== "header" && choice.header === undefined;
  byId("csv-load").hidden = !plan;
  byId("csv-all").hidden = !plan || waiting === 0;
  setText("csv-all", `Load all ${waiting + 1}`);
  const done = new AbortController();
  const once = { signal: done.signal };
  return new Promise<Decision>((resolve, reject) => {
    signal.addEventListener("abort", () => reject(signal.reason), once);
    for (const name of ["load", "all", "skip"] as const)
      byId(`csv-${name}`).addEventListener("click", () => resolve(name), once);
    const change = ({ target }: Event): void => {
      setNote("preview-note", "", "Reading the file again…");
      byId("csv-load").hidden = byId("csv-all").hidden = true;
      resolve({
        key: target === key ? key.value : choice.key,
        encoding: encoding.value || undefined,
        header: header.valueAsNumber || undefined,
      });
    };
    form.addEventListener("change", change, once);
  }).finally(() => done.abort());
}
