// The live picture: who is connected, and each write passing from Phase I to Phase II.
import type { Client, Status, Write } from "wedgechain";
import type { StackState } from "../state.js";
import { type Tone, byId, fill, html, setText } from "./dom.js";
import { Latencies } from "./latencies.js";
import type { Stack } from "./stack.js";
import { certified } from "./waiting.js";
import { number, size } from "./words.js";

const [MAX_BLOCKS, MAX_DOTS] = [10, 6];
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
  #latencies = new Latencies();

  constructor(db: Client, stack: Stack) {
    const draw = (): void => {
      drawParties(db.status, stack);
      drawBytes(stack.state);
      this.#latencies.follow(db.status, stack);
    };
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
      this.#latencies.note(phase, performance.now() - startedMs);
      sendDot(byId(phase === 1 ? "edge-wire" : "cloud-wire"));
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
}

/** The bars compare like with like: what each has taken in since the stack started. */
function drawBytes({ storedBytes, storedAtStartBytes, cloudBytes }: StackState): void {
  const addedBytes = Math.max(0, storedBytes - storedAtStartBytes);
  setText("stored", size(storedBytes));
  setText("seen", size(cloudBytes));
  fill(byId("stored-bar"), addedBytes / Math.max(addedBytes, cloudBytes));
  fill(byId("seen-bar"), cloudBytes / Math.max(addedBytes, cloudBytes));
  const restarted = `The edge held ${size(storedAtStartBytes)} at the last restart. The cloud’s figure, and the bars of both, count from then.`;
  setText("restarted", storedAtStartBytes > 0 ? restarted : "");
}
