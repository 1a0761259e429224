// Decides when a live query has something to tell its app.
import { toOptions } from "../input.js";
import type { Change } from "../results.js";
import type * as api from "../types.js";
import { HEARTBEAT_MS, STALE_HEARTBEAT_MS } from "../watch.js";
import type { Feed, Proof } from "./feed.js";
import { difference } from "./window.js";

/** A heartbeat is asked for this long before the result would turn stale. */
const MARGIN_MS = 1000;
const MIN_HEARTBEAT_MS = 500;
/** An app that has news waiting gets it after this long, even if the edge has not said that it is the newest. */
const CATCH_UP_MS = 1000;
const MAX_TIMER_MS = 2 ** 31 - 1;

/** It asks the edge only while the app waits for a result, so a slow app gets the newest, and holds no queue. */
export class LiveQuery {
  #feed: Feed;
  #reverse: boolean;
  #windowMs: number;
  #signal: AbortSignal;
  /** The results that were made of it follow its age, for as long as its entries stand. */
  #proof: Proof | undefined;
  #told: { entries: Change[]; phase: api.Phase; stale: boolean } | undefined;
  #isStepping = false;
  #failure: { error: unknown } | undefined;
  /** Ends the wait. `isCurrent` says that nothing newer is to be had now. */
  #wake: (isCurrent: boolean) => void = () => {};

  constructor(feed: Feed, reverse: boolean, windowMs: number, signal: AbortSignal) {
    this.#feed = feed;
    this.#reverse = reverse;
    this.#windowMs = windowMs;
    this.#signal = signal;
  }

  async *results(): AsyncGenerator<api.LiveResult> {
    for (;;) {
      let isCurrent = false;
      while (!isCurrent || !this.#hasNews()) {
        if (this.#failure) throw this.#failure.error;
        isCurrent = await this.#wait();
      }
      yield this.#tell(this.#proof!);
    }
  }

  #isStale(proof: Proof): boolean {
    return proof.age() > this.#windowMs;
  }

  #hasNews(): boolean {
    const [proof, told] = [this.#proof, this.#told];
    if (!proof || !told) return proof !== undefined;
    return told.entries !== proof.entries || told.phase !== phaseOf(proof) || told.stale !== this.#isStale(proof);
  }

  /** Until the next answer, Phase II, or the moment that the result turns stale. */
  async #wait(): Promise<boolean> {
    const hasNews = this.#hasNews();
    const freshForMs = this.#proof ? this.#windowMs - this.#proof.age() : NaN;
    const heartbeatMs = freshForMs >= 0 ? Math.max(freshForMs - MARGIN_MS, MIN_HEARTBEAT_MS) : STALE_HEARTBEAT_MS;
    const woken = new Promise<boolean>((resolve) => (this.#wake = resolve));
    if (!this.#isStepping) void this.#step(hasNews ? 0 : Math.min(heartbeatMs, HEARTBEAT_MS));
    const timeoutMs = hasNews ? CATCH_UP_MS : freshForMs >= 0 ? freshForMs + 1 : Infinity;
    const timer = setTimeout(this.#wake, Math.min(timeoutMs, MAX_TIMER_MS), true);
    const isCurrent = await woken;
    clearTimeout(timer);
    return isCurrent || (hasNews && this.#isStale(this.#proof!));
  }

  async #step(quietMs: number): Promise<void> {
    let proof: Proof | undefined;
    this.#isStepping = true;
    try {
      proof = await this.#feed.step(quietMs, this.#signal);
      if (proof) this.#take(proof);
    } catch (error) {
      this.#failure = { error };
    }
    this.#isStepping = false;
    this.#wake(proof !== undefined);
  }

  #take(proof: Proof): void {
    const old = this.#proof;
    const stands = old?.certification === proof.certification || old?.certification.succeeded;
    if (old && stands && difference(old.entries, proof.entries, this.#reverse).length === 0) {
      old.age = proof.age;
      return;
    }
    this.#proof = proof;
    proof.certification.wait().then(
      () => this.#wake(true),
      () => {},
    );
  }

  #tell(proof: Proof): api.LiveResult {
    const isStale = (): boolean => this.#isStale(proof);
    const changes = difference(this.#told?.entries ?? [], proof.entries, this.#reverse);
    this.#told = { entries: proof.entries, phase: phaseOf(proof), stale: isStale() };
    return {
      entries: [...proof.entries] as api.ScanEntry[],
      changes,
      fromCache: false,
      get phase() {
        return phaseOf(proof);
      },
      get ageMs() {
        return proof.age();
      },
      get stale() {
        return isStale();
      },
      certified: async (options) => void (await proof.certification.wait(toOptions(options).signal)),
    };
  }
}

const phaseOf = ({ certification }: Proof): api.Phase => (certification.succeeded ? 2 : 1);
