// The live picture: who is connected, and each write passing from Phase I to Phase II.
import type { Client, Status, Write } from "wedgechain";
import { type Tone, byId, fill, html, setText } from "./dom.js";
import type { Stack } from "./stack.js";
import { certified } from "./waiting.js";
import { duration, number, size } from "./words.js";

const [MAX_BLOCKS, SAMPLES, MAX_DOTS] = [10, 9, 6];
const STATES: Record<Status["state"], [string, Tone]> = {
  connected: ["Connected", "two"],
  offline: ["Offline: writes queue", "one"],
  "cloud-away": ["Cloud away: Phase I only", "one"],
  handover: ["Changing edge", "one"],
  suspended: ["Edge suspended", "bad"],
  convicted: ["Edge convicted", "bad"],
  unauthorized: ["Unauthorized", "bad"],
  closed: ["Closed", "bad"],
};

export class Flow {
  /** The newest block that this page has written to. */
  newestBlock = -1;
  #latencies: [number[], number[]] = [[], []];

  constructor(db: Client, stack: Stack) {
    const draw = (): void => drawParties(db.status, stack);
    db.on("status", draw);
    stack.addEventListener("change", draw);
    draw();
  }

  /** Shows a write that has just been made. */
  async track(writing: Promise<Write>): Promise<Write> {
    const startedMs = performance.now();
    const write = await writing;
    const chip = html("li");
    const show = (phase: 1 | 2): void => {
      chip.className = phase === 1 ? "one" : "two";
      chip.replaceChildren(html("b", "", `#${write.block}`), phase === 1 ? "Phase I" : "Phase II");
      this.#note(phase, performance.now() - startedMs);
    };
    this.newestBlock = write.block;
    byId("blocks").prepend(chip);
    byId("blocks").children[MAX_BLOCKS]?.remove();
    show(1);
    certified(write).then(
      () => show(2),
      () => {},
    );
    return write;
  }

  #note(phase: 1 | 2, ms: number): void {
    const samples = this.#latencies[phase === 1 ? 0 : 1];
    if (samples.push(ms) > SAMPLES) samples.shift();
    const medians = this.#latencies.map((it) => it.toSorted((a, b) => a - b)[it.length >> 1] ?? 0);
    for (const [at, median] of medians.entries()) {
      setText(`phase-${at + 1}`, median ? duration(median) : "–");
      fill(byId(`phase-${at + 1}-bar`), median / Math.max(...medians));
    }
    sendDot(byId(phase === 1 ? "edge-wire" : "cloud-wire"));
  }
}

function sendDot(wire: HTMLElement): void {
  if (wire.children.length > MAX_DOTS || matchMedia("(prefers-reduced-motion)").matches) return;
  const dot = wire.appendChild(html("i"));
  dot.animate({ left: ["0%", "100%"] }, 350).addEventListener("finish", () => dot.remove());
}

function drawParties(status: Status, { state }: Stack): void {
  const [words, tone] = STATES[status.state];
  setText("status", words);
  byId("status").className = `pill ${tone}`;
  const rogue = state.fixedLie !== undefined || (state.staging?.stage === "lying" && status.hasStandby);
  const role = tone === "bad" ? status.state : status.state === "handover" ? "changing" : rogue ? "rogue" : "serving";
  setText("client-state", `${number(status.pendingWrites)} queued\n${number(status.uncertifiedWrites)} in Phase I`);
  setText("edge-state", `${role}\nterm ${status.term}${status.hasStandby ? " + standby" : ""}`);
  setText("cloud-state", state.cloudCut ? "cut off" : `${state.rttMs} ms away`);
  byId("edge-node").classList.toggle("bad", rogue || tone === "bad");
  byId("edge-wire").classList.toggle("down", !status.edgeConnected);
  byId("cloud-wire").classList.toggle("down", state.cloudCut);
  for (const [id, bytes] of [
    ["stored", state.storedBytes],
    ["seen", state.cloudBytes],
  ] as const) {
    setText(id, size(bytes));
    fill(byId(`${id}-bar`), bytes / Math.max(state.storedBytes, state.cloudBytes));
  }
}
