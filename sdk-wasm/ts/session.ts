// Runs the Rust client: gives it a timer, tokens and storage, and routes its events.
import { Engine } from "#glue";
import type { CallEvent, EngineEvent } from "./engine.js";
import { WedgeError, describe, lifted, toError } from "./error.js";
import { Listeners } from "./listeners.js";
import { Outcome } from "./outcome.js";
import { type Certification, verdictOf } from "./results.js";
import type { Journal } from "./storage/journal.js";
import type { Status, Verdict, VerdictFacts } from "./types.js";

export interface SessionSetup {
  cloudUrls: string[];
  cloudKey: string;
  partition: string;
  patienceMs: number;
  journal: Journal;
  stored: [string, Uint8Array][];
  socketClass: Function;
  token(): Promise<string>;
}

export interface Call {
  /** `tookMs` is how long the Rust client took over the input that led to this event. */
  take(event: CallEvent, tookMs: number): void;
  fail(error: WedgeError): void;
}

const closed = (): WedgeError => new WedgeError("CLOSED", "The client is closed. Call connect again.");
const WAKE_EVENTS = ["online", "visibilitychange", "pageshow"];

export class Session {
  readonly started = new Outcome<void>();
  readonly listeners = new Listeners();
  readonly journal: Journal;
  status: Status;
  #engine: Engine | undefined;
  #token: () => Promise<string>;
  #calls = new Map<number, Call>();
  #tickets = new Map<number, Certification>();
  #lastCall = 0;
  #timer: { id: ReturnType<typeof setTimeout>; atMs: number } | undefined;
  #nudge = (): void => this.#engine?.nudge();

  constructor({ journal, stored, socketClass, token, ...options }: SessionSetup) {
    this.journal = journal;
    this.#token = token;
    const counts = { pendingWrites: 0, uncertifiedWrites: 0, term: 0, hasStandby: false };
    this.status = { state: "offline", edgeConnected: false, cloudConnected: false, ...counts, storage: journal.kind };
    const engineOptions = {
      ...options,
      owner: journal.owner,
      seed: crypto.getRandomValues(new Uint8Array(32)),
      storedKeys: stored.map(([key]) => key),
      storedValues: stored.map(([, value]) => value),
    };
    this.#engine = lifted(() => new Engine(engineOptions, socketClass, this.#deliver.bind(this)));
    journal.onKindChange = () => this.#report({ storage: journal.kind });
    for (const name of WAKE_EVENTS) globalThis.addEventListener?.(name, this.#nudge);
    this.#engine.tick();
  }

  /** Throws once the client is closed. */
  get engine(): Engine {
    if (this.#engine === undefined) throw closed();
    return this.#engine;
  }

  /** Starts a call. It gets events until it is forgotten, or fails. */
  begin(call: Call, start: (engine: Engine, id: number) => void): number {
    const [engine, id] = [this.engine, ++this.#lastCall];
    this.#calls.set(id, call);
    start(engine, id);
    return id;
  }

  forget(id: number): void {
    this.#calls.delete(id);
  }

  /** A call with one answer, which `convert` takes before any later event is handled. */
  async ask<Event extends CallEvent, T>(
    start: (engine: Engine, id: number) => void,
    convert: (event: Event, tookMs: number) => T,
    signal: AbortSignal | undefined,
  ): Promise<T> {
    const outcome = new Outcome<T>();
    const take = (event: CallEvent, tookMs: number): void => {
      this.forget(event.call);
      outcome.succeed(convert(event as Event, tookMs));
    };
    const id = this.begin({ take, fail: (error) => outcome.fail(error) }, start);
    try {
      return await outcome.wait(signal);
    } finally {
      if (this.#calls.delete(id)) this.#engine?.cancel(id);
    }
  }

  /** For a result with this ticket. One without a ticket is certified already. */
  certification(ticket: number | undefined): Certification {
    const certification = (ticket !== undefined && this.#tickets.get(ticket)) || new Outcome<Uint8Array | undefined>();
    if (ticket === undefined) certification.succeed(undefined);
    else this.#tickets.set(ticket, certification);
    return certification;
  }

  /** Why a result in Phase I is not getting certified. */
  stall(): WedgeError {
    return this.status.state === "convicted"
      ? new WedgeError(
          "EDGE_CONVICTED",
          "The edge was convicted before this was certified. A write stays queued for its successor.",
        )
      : new WedgeError(
          "EDGE_SUSPENDED",
          "The edge is suspended, and this is not certified. Ask again once it has answered the cloud.",
        );
  }

  async close(): Promise<void> {
    if (this.#engine !== undefined) {
      this.#engine.free();
      this.#engine = undefined;
      clearTimeout(this.#timer?.id);
      for (const name of WAKE_EVENTS) globalThis.removeEventListener?.(name, this.#nudge);
      const error = closed();
      for (const waiting of [this.started, ...this.#calls.values(), ...this.#tickets.values()]) waiting.fail(error);
      this.#calls.clear();
      this.#tickets.clear();
      this.#report({ state: "closed", edgeConnected: false, cloudConnected: false });
    }
    await this.journal.close();
  }

  /** Called from inside the wasm, so it runs none of the app's code. */
  #deliver(events: EngineEvent[], tookMs: number, wakeInMs: number): void {
    for (const event of events) this.#route(event, tookMs);
    const atMs = performance.now() + wakeInMs;
    if (this.#timer === undefined || atMs < this.#timer.atMs) {
      clearTimeout(this.#timer?.id);
      const tick = (): void => {
        this.#timer = undefined;
        this.#engine?.tick();
      };
      this.#timer = { id: setTimeout(tick, wakeInMs), atMs };
    }
  }

  #route(event: EngineEvent, tookMs: number): void {
    switch (event.type) {
      case "store":
        return this.journal.set(event.key, event.value);
      case "status":
        return this.#report(event.status);
      case "started":
        return event.error ? this.started.fail(toError(event.error)) : this.started.succeed();
      case "needToken":
        return void Promise.resolve()
          .then(this.#token)
          .then(
            (token) => this.#engine?.giveToken(token, ""),
            (cause: unknown) => this.#engine?.giveToken(undefined, `the token function failed: ${describe(cause)}`),
          );
      case "dispute":
        return this.listeners.emit("dispute", { kind: event.kind, reason: event.reason, block: event.block });
      case "verdict":
        return this.listeners.emit("verdict", this.#verdict(event.verdict));
      case "settled": {
        const certification = this.#tickets.get(event.ticket);
        if (!event.proof && !event.error) return certification?.turnAway(this.stall());
        this.#tickets.delete(event.ticket);
        return event.error ? certification?.fail(toError(event.error)) : certification?.succeed(event.proof);
      }
      case "failed":
        this.#calls.get(event.call)?.fail(toError(event.error));
        return this.forget(event.call);
      default:
        return this.#calls.get(event.call)?.take(event, tookMs);
    }
  }

  #verdict(facts: VerdictFacts): Verdict {
    return verdictOf(facts, (signal) =>
      this.ask(
        (engine, id) => engine.conviction(id, facts.serial),
        (event: CallEvent & { type: "conviction" }) => event.receipt,
        signal,
      ),
    );
  }

  #report(changes: Partial<Status>): void {
    this.status = Object.freeze({ ...this.status, ...changes });
    this.listeners.emit("status", this.status);
  }
}
