// Loads the user's files, one batch at a time, with progress through both phases.
import type { Client } from "wedgechain";
import { type Tone, byId, html, onFiles, setText } from "../dom.js";
import type { Flow } from "../flow.js";
import { certified, despite } from "../waiting.js";
import { clipped, counted, explain, number } from "../words.js";
import type { Put, Summary } from "./puts.js";
import type { Reply } from "./worker.js";

const MAX_LISTED = 50;

export function startLoader(db: Client, flow: Flow): void {
  const queue: File[] = [];
  let running: AbortController | undefined;
  byId("cancel").addEventListener("click", () => running?.abort());
  onFiles("csv", async (files) => {
    queue.push(...files);
    if (running) return;
    const { signal } = (running = new AbortController());
    byId("files").replaceChildren();
    byId("loading").hidden = false;
    for (let file; (file = queue.shift());) {
      const [tone, text] = signal.aborted
        ? ["one", "Cancelled. Nothing was written."]
        : await load(db, flow, file, signal);
      byId("files").append(html("li", `note ${tone}`, html("b", "", `${clipped(file.name)}: `), text));
      if (byId("files").children.length > MAX_LISTED) byId("files").firstChild?.remove();
    }
    if (document.activeElement === byId("cancel")) byId("csv").focus();
    byId("loading").hidden = true;
    running = undefined;
  });
}

function ask<T>(worker: Worker, file: File | undefined, signal: AbortSignal): Promise<T> {
  const done = new AbortController();
  return new Promise<T>((resolve, reject) => {
    signal.throwIfAborted();
    const once = { signal: done.signal };
    signal.addEventListener("abort", () => reject(signal.reason), once);
    worker.addEventListener("error", () => reject(new Error("The file could not be read.")), once);
    worker.addEventListener(
      "message",
      ({ data }: MessageEvent<Reply>) => ("error" in data ? reject(new Error(data.error)) : resolve(data as T)),
      once,
    );
    worker.postMessage(file);
  }).finally(() => done.abort());
}

async function load(db: Client, flow: Flow, file: File, signal: AbortSignal): Promise<[Tone, string]> {
  const worker = new Worker("worker.js", { type: "module" });
  const done = { promised: 0, certified: 0 };
  let sent = 0;
  for (const id of Object.keys(done)) byId(id).removeAttribute("value");
  setText("load-count", `Reading ${clipped(file.name)}…`);
  try {
    const { summary } = await ask<{ summary: Summary }>(worker, file, signal);
    const advance = (phase: keyof typeof done, rows: number): void => {
      if (signal.aborted) return;
      byId<HTMLProgressElement>(phase).value = (done[phase] += rows) / summary.rows;
      setText(
        "load-count",
        `${number(done.promised)} promised and ${number(done.certified)} certified, of ${counted(summary.rows, "row")}`,
      );
    };
    advance("certified", 0);
    let certifying: Promise<unknown> = Promise.resolve();
    while (sent < summary.rows) {
      const { batch } = await ask<{ batch: Put[] }>(worker, undefined, signal);
      sent += batch.length;
      const write = await despite(["BACKLOG", "EDGE_SUSPENDED"], () => flow.track(db.batch(batch, { signal })), signal);
      const rows = batch.length;
      advance("promised", rows);
      certifying = certifying.then(() => certified(write, signal)).then(() => advance("certified", rows));
      certifying.catch(() => {});
    }
    await certifying;
    return [
      "two",
      [`${counted(summary.rows, "row")} certified, as ${counted(summary.keys, "key")}.`, ...summary.remarks].join(" "),
    ];
  } catch (error) {
    const kept = sent === 0 ? "Nothing was written." : `Up to ${counted(sent, "row")} had been sent, and they stay.`;
    return signal.aborted ? ["one", `Cancelled. ${kept}`] : ["bad", `${explain(error)} ${kept}`];
  } finally {
    worker.terminate();
  }
}
