// "Make the edge lie": stages a lie, and tells what the two clients see of it.
import type { Client, Dispute, Verdict, Write } from "wedgechain";
import { type Tone, byId, html, onSubmit, setNote, setText } from "./dom.js";
import type { Flow } from "./flow.js";
import { showCaught } from "./caught.js";
import { KEY, LIES, type Lie, type Scene } from "./lies.js";
import { receiptButton } from "./receipts.js";
import type { Stack } from "./stack.js";
import { certified, sleep } from "./waiting.js";
import { duration, explain, quoted } from "./words.js";

const MAX_STEPS = 30;
const GIVE_UP_MS = 360_000;
const ACCUSATIONS: Record<Dispute["kind"], string> = {
  lie: "takes the edge’s own signature to the cloud",
  overdue: "shows the cloud the promise",
  unkept: "shows the cloud the promise",
  unanswered: "asks the cloud to summon the edge",
};

export class Story {
  /** While set, the sensors wait, so that the lie is told to this story. */
  isRunning = false;
  #db: Client;
  #other: Client;
  #flow: Flow;
  #stack: Stack;
  #cloudKey: string;
  #startedMs = performance.now();
  #told = new Set<string>();
  #verdict: Verdict | undefined;

  constructor(db: Client, other: Client, flow: Flow, stack: Stack, cloudKey: string) {
    this.#cloudKey = cloudKey;
    [this.#db, this.#other, this.#flow, this.#stack] = [db, other, flow, stack];
    const select = byId<HTMLSelectElement>("lie");
    for (const [outcome, label] of [
      ["convicted", "Provable: the edge is convicted"],
      ["suspended", "Stalling: the edge is suspended"],
    ]) {
      const options = Object.entries(LIES).filter(([, lie]) => lie.outcome === outcome);
      select.append(
        Object.assign(html("optgroup", "", ...options.map(([name, lie]) => new Option(lie.title, name))), { label }),
      );
    }
    const describe = (): void => setText("lie-about", LIES[select.value]?.about ?? "");
    const { fixedLie = "" } = stack.state;
    if (fixedLie in LIES) select.value = fixedLie;
    select.addEventListener("change", describe);
    describe();
    for (const client of [db, other]) {
      client.on("dispute", ({ kind, reason }) =>
        this.#tell("bad", "Dispute", `${this.#name(client)} ${ACCUSATIONS[kind]}: ${reason}.`),
      );
    }
    db.on("verdict", (verdict) => this.#hear(verdict));
    stack.addEventListener("change", () => (byId("tell").ariaDisabled = String(this.#obstacle() !== undefined)));
    onSubmit("lie-form", () => this.#play(select.value));
  }

  #obstacle(): string | undefined {
    const stack = this.#stack;
    if (stack.state.fixedLie)
      return "This stack was started with --lie, and has no standby. Start it without, to try other lies.";
    if (this.isRunning || stack.isStaging) return "Wait until this lie is over.";
    return stack.offline || stack.state.cloudCut ? "Go online and reconnect the cloud first." : undefined;
  }

  #name(client: Client): string {
    return client === this.#db ? "The client" : "The second client";
  }

  #tell(tone: Tone, title: string, text: string, ...extras: Node[]): void {
    const story = byId("story");
    if (this.#told.has(text) || this.#told.size >= MAX_STEPS) return;
    this.#told.add(text);
    const time = html("small", "", duration(performance.now() - this.#startedMs));
    story.append(html("li", tone, time, html("b", "", `${title}. `), text, ...extras));
    story.scrollTop = story.scrollHeight;
  }

  #hear(verdict: Verdict): void {
    if (verdict.outcome === "convicted") {
      this.#tell(
        "bad",
        "Convicted",
        `The cloud bars the edge for good: ${verdict.reason}.`,
        receiptButton(verdict, "conviction"),
      );
    } else if (verdict.outcome === "suspended") {
      this.#tell(
        "bad",
        "Suspended",
        `The cloud rules that ${verdict.reason}. That proves no lie, so replacing it is the operator’s choice.`,
      );
    } else {
      return;
    }
    this.#verdict ??= verdict;
  }

  async #play(name: string): Promise<void> {
    const [lie, obstacle] = [LIES[name], this.#obstacle()];
    if (!lie || obstacle) return setNote("lie-note", "one", obstacle ?? "");
    [this.isRunning, this.#verdict] = [true, undefined];
    this.#told.clear();
    byId("story").replaceChildren();
    byId("caught").hidden = true;
    const stop = new AbortController();
    const timer = setTimeout(() => stop.abort(new Error("The lie took too long to play out.")), GIVE_UP_MS);
    try {
      await this.#perform(name, lie, stop.signal);
      setNote("lie-note", "", "An honest edge serves again. Try another lie.");
    } catch (error) {
      setNote("lie-note", "bad", explain(error));
    } finally {
      clearTimeout(timer);
      stop.abort();
      this.isRunning = false;
    }
  }

  async #perform(name: string, lie: Lie, signal: AbortSignal): Promise<void> {
    const [db, other, stack] = [this.#db, this.#other, this.#stack];
    const until = async (reached: () => boolean): Promise<void> => {
      for (; !reached(); await sleep(20)) {
        signal.throwIfAborted();
        if (stack.state.staging?.stage === "failed")
          throw new Error("The lie could not be staged. The terminal says why.");
      }
    };
    const serves = (term: number): boolean =>
      [db, other].every(({ status }) => status.term >= term && status.state === "connected");
    setNote("lie-note", "", "Handing the partition to a rogue edge…");
    await stack.control({ lie: name });
    await until(() => stack.state.staging?.stage !== "preparing");
    const term = stack.state.staging?.term ?? Infinity;
    await until(() => serves(term));
    this.#startedMs = performance.now();
    this.#tell("", "Rogue edge", `It serves term ${term}. The honest edge is its standby.`);

    setNote("lie-note", "", "Using the store as any app would…");
    const writes: Promise<unknown>[] = [];
    const provoked = lie
      .provoke(this.#scene(term, writes, signal))
      .catch((error) => this.#tell("bad", "Refused", explain(error)));
    await until(() => serves(term + 1));
    if (!this.#verdict) throw new Error("No verdict came, so the rogue edge was retired.");
    this.#tell(
      "two",
      "Standby",
      `It has taken over for term ${term + 1}, and the clients have followed by themselves.`,
    );
    await provoked;
    await Promise.all(writes);
    const read = await other.get(KEY, { signal });
    this.#tell("two", "Read again", `${quoted(KEY)} is ${read.value ? quoted(read.value) : "absent"}, verified.`);
    await showCaught(lie, this.#verdict, read, this.#cloudKey, signal);
    await until(() => !stack.isStaging);
  }

  #scene(term: number, writes: Promise<unknown>[], signal: AbortSignal): Scene {
    const [db, other] = [this.#db, this.#other];
    const put = async (value: string, by = db): Promise<Write> => {
      const write = await this.#flow.track(by.put(KEY, value, { signal }));
      const rogue = (): boolean => by.status.term === term;
      this.#tell(
        "one",
        "Promised",
        `${this.#name(by)} sets ${quoted(KEY)} to ${value}. The ${rogue() ? "edge" : "standby"} signs for it in block ${write.block}.`,
      );
      const tell = (): void =>
        this.#tell(
          "two",
          "Certified",
          `The cloud certifies block ${write.block}, with the write of ${value}${rogue() ? "" : ", which was sent again"}.`,
        );
      writes.push(certified(write, signal).then(tell, (error) => this.#tell("bad", "Not certified", explain(error))));
      return write;
    };
    const read = async (what: string, reading: Promise<unknown>): Promise<void> => {
      const ended = reading.catch((error) =>
        this.#tell("bad", "Refused", `The app gets no data, only ${explain(error).split(":")[0]}.`),
      );
      // A certification that came in this same task is told first.
      await sleep(0);
      this.#tell("", "Read", what);
      await ended;
    };
    const attempt = async (what: string, writing: Promise<Write>): Promise<void> => {
      this.#tell("", "Condition", what);
      const ended = writing.then((write) => certified(write, signal));
      await ended.catch((error) => this.#tell("bad", "Not certified", `It ends with ${explain(error).split(":")[0]}.`));
    };
    return { db, other, signal, put, read, attempt };
  }
}
