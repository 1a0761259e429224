// Put, get and scan, by hand.
import type { Client } from "wedgechain";
import { type Tone, byId, html, onSubmit, setNote } from "./dom.js";
import type { Flow } from "./flow.js";
import { drawProof } from "./proof.js";
import { receiptButton } from "./receipts.js";
import { certified } from "./waiting.js";
import { clipped, counted, duration, explain, quoted } from "./words.js";

const SCAN_LIMIT = 50;

type Say = (tone: Tone, ...children: (Node | string)[]) => void;

const typed = (id: string): string => byId<HTMLInputElement>(id).value;

export function startExplorer(db: Client, flow: Flow): void {
  let newest = new AbortController();
  /** Only the newest action speaks. */
  async function act(action: (say: Say, signal: AbortSignal) => Promise<void>): Promise<void> {
    newest.abort();
    const { signal } = (newest = new AbortController());
    const say: Say = (...note) => void (signal.aborted || setNote("store-note", ...note));
    await action(say, signal).catch((error) => say("bad", explain(error)));
  }

  const get = (key: string | Uint8Array): Promise<void> =>
    act(async (say, signal) => {
      say("", "Reading…");
      const read = await db.get(key, { signal });
      say(
        "two",
        read.value ? `Verified: ${quoted(key)} is ${quoted(read.value)}.` : `Verified: there is no key ${quoted(key)}.`,
      );
      drawProof(key, read);
    });

  onSubmit("get-form", () => get(typed("get-key")));

  onSubmit("put-form", () =>
    act(async (say, signal) => {
      const startedMs = performance.now();
      const since = (): string => duration(performance.now() - startedMs);
      say("", "Queued for the edge…");
      const write = await flow.track(db.put(typed("put-key"), typed("put-value")));
      const promised = `Phase I after ${since()}, in block ${write.block}.`;
      say("one", `${promised} Waiting for the cloud…`);
      await certified(write, signal);
      say("two", `${promised} Phase II after ${since()}.`, receiptButton(write, "write"));
    }),
  );

  onSubmit("scan-form", () =>
    act(async (say, signal) => {
      say("", "Scanning…");
      const rows: HTMLElement[] = [];
      for await (const entry of db.scan({ prefix: typed("scan-prefix"), limit: SCAN_LIMIT, signal })) {
        const choose = html(
          "button",
          "",
          html("b", "", clipped(entry.keyText())),
          html("span", "", clipped(entry.text())),
        );
        choose.addEventListener("click", () => get(entry.key));
        rows.push(html("li", "", choose));
      }
      byId("results").replaceChildren(...rows);
      const found = rows.length === SCAN_LIMIT ? `the first ${SCAN_LIMIT} keys` : counted(rows.length, "key");
      say("two", `Verified: ${found}, with none left out.${rows.length > 0 ? " Choose one to see its proof." : ""}`);
    }),
  );
}
