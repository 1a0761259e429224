// How long the last writes took to each phase, under the conditions that hold now.
import type { Status } from "wedgechain";
import { byId, fill, setText } from "./dom.js";
import type { Stack } from "./stack.js";
import { duration } from "./words.js";

const SAMPLES = 9;
const PHASES = [1, 2] as const;

export class Latencies {
  #samples: Record<1 | 2, number[]> = { 1: [], 2: [] };
  #isReachable = { 1: true, 2: true };
  #rttMs: number | undefined;

  note(phase: 1 | 2, ms: number): void {
    if (!this.#isReachable[phase]) return;
    if (this.#samples[phase].push(ms) > SAMPLES) this.#samples[phase].shift();
    this.#draw();
  }

  /** Forgets the samples of a phase that no write can reach, or whose distance has changed. */
  follow(status: Status, { offline, state }: Stack): void {
    const hasEdge = !offline && ["connected", "cloud-away", "handover"].includes(status.state);
    this.#isReachable = { 1: hasEdge, 2: hasEdge && !state.cloudCut && status.state !== "cloud-away" };
    for (const phase of PHASES) if (!this.#isReachable[phase]) this.#samples[phase] = [];
    if (state.rttMs !== this.#rttMs) this.#samples[2] = [];
    this.#rttMs = state.rttMs;
    this.#draw();
  }

  #draw(): void {
    const median = (phase: 1 | 2): number =>
      this.#samples[phase].toSorted((a, b) => a - b)[this.#samples[phase].length >> 1] ?? 0;
    for (const phase of PHASES) {
      const none = this.#isReachable[phase] ? "–" : "on hold";
      setText(`phase-${phase}`, median(phase) ? duration(median(phase)) : none);
      fill(byId(`phase-${phase}-bar`), median(phase) / Math.max(median(1), median(2)));
    }
  }
}
