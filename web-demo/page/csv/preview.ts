// Shows how a file is understood, and lets the user correct that before anything is written.
import { byId, html, setNote, setText } from "../dom.js";
import { clipped, counted } from "../words.js";
import type { Choice, Preview } from "./worker.js";

/** `all` also accepts the waiting files, as far as they need no choice. */
export type Decision = "load" | "all" | "skip" | Omit<Choice, "file">;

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
  const { columns, rows, summary, error, option } = preview;
  setText("preview-name", clipped(choice.file.name));
  const line = (tag: "th" | "td", cells: string[]): Node => html("tr", "", ...cells.map((it) => html(tag, "", it)));
  const names = columns.slice(0, rows[0]?.length).map(clipped);
  byId("preview-rows").replaceChildren(...(rows[0] ? [line("th", names), ...rows.map((it) => line("td", it))] : []));
  key.replaceChildren(...columns.map((name) => new Option(clipped(name), name, false, name === choice.key)));
  encoding.value = choice.encoding ?? "";
  header.value = String(choice.header ?? "");
  key.parentElement!.hidden = columns.length === 0;
  encoding.parentElement!.hidden = option !== "encoding" && choice.encoding === undefined;
  header.parentElement!.hidden = option !== "header" && choice.header === undefined;
  if (summary) setNote("preview-note", "", [`${counted(summary.rows, "row")}.`, ...summary.remarks].join(" "));
  else setNote("preview-note", "bad", error ?? "");
  byId("csv-load").hidden = !summary;
  byId("csv-all").hidden = !summary || waiting === 0;
  setText("csv-all", `Load all ${waiting + 1}`);
  form.hidden = false;
  const done = new AbortController();
  const once = { signal: done.signal };
  return new Promise<Decision>((resolve, reject) => {
    signal.addEventListener("abort", () => reject(signal.reason), once);
    for (const name of ["load", "all", "skip"] as const)
      byId(`csv-${name}`).addEventListener("click", () => resolve(name), once);
    const options = (): Decision => ({
      key: key.value || undefined,
      encoding: encoding.value || undefined,
      header: header.valueAsNumber || undefined,
    });
    form.addEventListener("change", () => resolve(options()), once);
  }).finally(() => done.abort());
}
