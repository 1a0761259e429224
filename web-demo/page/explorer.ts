// Put, get and scan, by hand.
import type { Client, ScanEntry } from "wedgechain";
import { type Tone, byId, html, onSubmit, setNote, setText } from "./dom.js";
import { explain } from "./errors.js";
import type { Flow } from "./flow.js";
import { clearProof, drawProof } from "./proof.js";
import { receiptButton } from "./receipts.js";
import { certified } from "./waiting.js";
import { clipped, counted, duration, isClipped, number, quoted } from "./words.js";

const PAGE_KEYS = 50;
/** Beyond this many, the first keys leave the list. */
const MAX_LISTED = 1000;

type Say = (tone: Tone, ...children: (Node | string)[]) => void;

/** How far a scan has got. */
interface Scan {
  prefix: string;
  count: number;
  lastKey: Uint8Array | undefined;
}

const field = (id: string): HTMLInputElement => byId<HTMLInputElement>(id);

export class Explorer {
  #db: Client;
  #flow: Flow;
  #newest = new AbortController();
  #scan: Scan = { prefix: "", count: 0, lastKey: undefined };

  constructor(db: Client, flow: Flow) {
    [this.#db, this.#flow] = [db, flow];
    clearProof();
    onSubmit("put-form", () => this.#put(field("put-key").value, field("put-value").value));
    onSubmit("get-form", () => this.#get(field("get-key").value));
    onSubmit("scan-form", () => this.#startScan(field("scan-prefix").value));
    byId("scan-more").addEventListener("click", () => this.#scanPage());
  }

  /** Gets a key for another part of the page, and brings the answer into view. */
  showKey(key: string): void {
    reveal("get-key", key);
    void this.#get(key);
  }

  /** The same for a scan. */
  showPrefix(prefix: string): void {
    reveal("scan-prefix", prefix);
    void this.#startScan(prefix);
  }

  /** Only the newest action speaks, and no proof outlasts the action that it is of. */
  async #act(action: (say: Say, signal: AbortSignal) => Promise<void>): Promise<void> {
    this.#newest.abort();
    const { signal } = (this.#newest = new AbortController());
    const say: Say = (...note) => void (signal.aborted || setNote("store-note", ...note));
    clearProof();
    await action(say, signal).catch((error) => say("bad", explain(error)));
  }

  #put(key: string, value: string): Promise<void> {
    return this.#act(async (say, signal) => {
      const startedMs = performance.now();
      const since = (): string => duration(performance.now() - startedMs);
      say("", "Queued for the edge…");
      const write = await this.#flow.track(this.#db.put(key, value));
      const promised = `Phase I after ${since()}, in block ${write.block}.`;
      say("one", `${promised} Waiting for the cloud…`);
      await certified(write, signal);
      say("two", `${promised} Phase II after ${since()}.`, receiptButton(write, "write"));
    });
  }

  /** `bytes` are those of a scanned key, which need not be text. */
  #get(key: string, bytes?: Uint8Array): Promise<void> {
    return this.#act(async (say, signal) => {
      say("", "Reading…");
      const read = await this.#db.get(bytes ?? key, { signal }).catch((error: unknown) => {
        if (!signal.aborted) clearProof(`The get of ${quoted(key)} failed, so there is no proof.`);
        throw error;
      });
      signal.throwIfAborted();
      drawProof(key, read);
      if (!read.value) return say("two", `Verified: there is no key ${quoted(key)}.`);
      const rest = isClipped(read.value) ? " The whole value is under “The proof”." : "";
      say("two", `Verified: ${quoted(key)} is ${quoted(read.value)}.${rest}`);
    });
  }

  #startScan(prefix: string): Promise<void> {
    this.#scan = { prefix, count: 0, lastKey: undefined };
    byId("results").replaceChildren();
    byId("scanned").hidden = true;
    return this.#scanPage();
  }

  #scanPage(): Promise<void> {
    return this.#act(async (say, signal) => {
      say("", "Scanning…");
      const scan = this.#scan;
      const entries: ScanEntry[] = [];
      // One key beyond the page shows whether there are more.
      const range = { prefix: scan.prefix, gt: scan.lastKey, limit: PAGE_KEYS + 1 };
      for await (const entry of this.#db.scan({ ...range, signal })) entries.push(entry);
      signal.throwIfAborted();
      const hasMore = entries.splice(PAGE_KEYS).length > 0;
      scan.count += entries.length;
      scan.lastKey = entries.at(-1)?.key;
      this.#list(entries, hasMore);
      const found = `${hasMore ? "the first " : ""}${counted(scan.count, "key")}`;
      say("two", `Verified: ${found}, with none left out.${scan.count > 0 ? " Choose one to see its proof." : ""}`);
    });
  }

  #list(entries: ScanEntry[], hasMore: boolean): void {
    const [list, more, { prefix, count }] = [byId("results"), byId("scan-more"), this.#scan];
    const choices = entries.map((entry) => {
      const choice = html("button", "", html("b", "", entry.keyText()), html("span", "", clipped(entry.text())));
      choice.addEventListener("click", () => this.#get(entry.keyText(), entry.key));
      return choice;
    });
    list.append(...choices.map((choice) => html("li", "", choice)));
    while (list.children.length > MAX_LISTED) list.firstChild?.remove();
    if (choices[0]) list.scrollTop = choices[0].offsetTop;
    if (!hasMore && document.activeElement === more) choices[0]?.focus();
    more.hidden = !hasMore;
    byId("scanned").hidden = count === 0;
    const first = count - list.children.length + 1;
    setText("scan-count", `Keys ${number(first)} to ${number(count)} that start with ${quoted(prefix)}`);
  }
}

function reveal(id: string, text: string): void {
  field(id).value = text;
  field(id).form?.querySelector("button")?.focus({ preventScroll: true });
  byId("store-title").scrollIntoView();
}
