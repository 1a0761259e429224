// Loads the user's files, one batch at a time, with progress through both phases.
import type { Client } from "wedgechain";
import type { Put } from "../../../sdk-wasm/ts/csv/puts.js";
import { type Tone, button, byId, html, onFiles, setText } from "../dom.js";
import { explain } from "../errors.js";
import type { Explorer } from "../explorer.js";
import type { Flow } from "../flow.js";
import { certified, despite } from "../waiting.js";
import { clipped, counted, number } from "../words.js";
import type { Choice, Plan, Preview } from "./choice.js";
import { decide } from "./preview.js";

const MAX_LISTED = 50;

/** The files that were dropped together. */
interface Round {
  queue: File[];
  signal: AbortSignal;
  /** The user has accepted every file that needs no choice. */
  takesAll: boolean;
}

/** How a file's load ended. It has the `plan` if the first row is in the store. */
type Outcome = [tone: Tone, text: string, plan?: Plan | undefined];

/** A real key of the file, and ways to read it back. */
function readBack({ firstKey, prefix }: Plan, explorer: Explorer): Node[] {
  const get = button("Get this key", () => explorer.showKey(firstKey));
  const scan = button("Scan the file", () => explorer.showPrefix(prefix));
  return [html("p", "", " The first key is ", html("code", "", firstKey), " "), html("p", "actions", get, scan)];
}

export function startLoader(db: Client, flow: Flow, explorer: Explorer): void {
  const queue: File[] = [];
  let running: AbortController | undefined;
  byId("cancel").addEventListener("click", () => running?.abort());
  onFiles("csv", async (files) => {
    queue.push(...files);
    if (running) return;
    const { signal } = (running = new AbortController());
    byId("files").replaceChildren();
    const round = { queue, signal, takesAll: false };
    for (let file; (file = queue.shift());) {
      const [tone, text, plan]: Outcome = signal.aborted
        ? ["one", "Cancelled. Nothing was written."]
        : await load(db, flow, file, round);
      const name = html("b", "", `${clipped(file.name)}: `);
      byId("files").append(html("li", `note ${tone}`, name, text, ...(plan ? readBack(plan, explorer) : [])));
      if (byId("files").children.length > MAX_LISTED) byId("files").firstChild?.remove();
    }
    if (document.activeElement === byId("cancel")) byId("csv").focus();
    byId("loading").hidden = true;
    running = undefined;
  });
}

function ask<T>(worker: Worker, choice: Choice | undefined, signal: AbortSignal): Promise<T> {
  const done = new AbortController();
  return new Promise<T>((resolve, reject) => {
    signal.throwIfAborted();
    const once = { signal: done.signal };
    signal.addEventListener("abort", () => reject(signal.reason), once);
    worker.addEventListener("error", () => reject(new Error("The file could not be read.")), once);
    worker.addEventListener("message", ({ data }: MessageEvent<T>) => resolve(data), once);
    worker.postMessage(choice);
  }).finally(() => done.abort());
}

/** Gives nothing if the user skips the file. It throws if no choice would make the file readable. */
async function prepare(worker: Worker, file: File, round: Round): Promise<Plan | undefined> {
  for (let choice: Choice = { file }; ;) {
    const preview = await ask<Preview>(worker, choice, round.signal);
    const isFirst = Object.keys(choice).length === 1;
    if (isFirst && preview.error && !preview.option) throw new Error(preview.error);
    if (isFirst && preview.plan && round.takesAll) return preview.plan;
    byId("loading").hidden = true;
    const decision = await decide(choice, preview, round.queue.length, round.signal);
    if (typeof decision === "object") {
      choice = { file, ...decision };
      continue;
    }
    round.takesAll ||= decision === "all";
    return decision === "skip" ? undefined : preview.plan;
  }
}

async function load(db: Client, flow: Flow, file: File, round: Round): Promise<Outcome> {
  const { signal } = round;
  const worker = new Worker("worker.js", { type: "module" });
  const done = { promised: 0, certified: 0 };
  let sent = 0;
  let stored: Plan | undefined;
  for (const id of Object.keys(done)) byId(id).removeAttribute("value");
  setText("load-count", `Reading ${clipped(file.name)}…`);
  byId("loading").hidden = false;
  try {
    const plan = await prepare(worker, file, round).finally(() => {
      const hadFocus = byId("preview").contains(document.activeElement);
      byId("preview").hidden = true;
      byId("loading").hidden = false;
      if (hadFocus) byId("cancel").focus();
    });
    if (!plan) return ["one", "Skipped. Nothing was written."];
    const advance = (phase: keyof typeof done, rows: number): void => {
      if (signal.aborted) return;
      byId<HTMLProgressElement>(phase).value = (done[phase] += rows) / plan.rows;
      setText(
        "load-count",
        `${number(done.promised)} promised and ${number(done.certified)} certified, of ${counted(plan.rows, "row")}`,
      );
    };
    advance("certified", 0);
    let certifying: Promise<unknown> = Promise.resolve();
    while (sent < plan.rows) {
      const batch = await ask<Put[]>(worker, undefined, signal);
      sent += batch.length;
      const write = await despite(["BACKLOG", "EDGE_SUSPENDED"], () => flow.track(db.batch(batch, { signal })), signal);
      const rows = batch.length;
      stored = plan;
      advance("promised", rows);
      certifying = certifying.then(() => certified(write, signal)).then(() => advance("certified", rows));
      certifying.catch(() => {});
    }
    await certifying;
    return [
      "two",
      [`${counted(plan.rows, "row")} certified, as ${counted(plan.keys, "key")}.`, ...plan.remarks].join(" "),
      plan,
    ];
  } catch (error) {
    const kept = sent === 0 ? "Nothing was written." : `Up to ${counted(sent, "row")} had been sent, and they stay.`;
    return signal.aborted ? ["one", `Cancelled. ${kept}`, stored] : ["bad", `${explain(error)} ${kept}`, stored];
  } finally {
    worker.terminate();
  }
}
