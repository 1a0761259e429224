// Gathers the writes of one tick under one signature, and follows them to Phase II.
import { writeReceipt } from "#glue";
import { Edits } from "./edits.js";
import type { CallEvent } from "./engine.js";
import { type WedgeError, lifted } from "./error.js";
import { Outcome } from "./outcome.js";
import { Phased } from "./results.js";
import type { Call, Session } from "./session.js";
import type * as api from "./types.js";

let lastTimeUs = 0;

/** The time of a call. It rises from each to the next, whichever client in this realm they are made on. */
function nextTimeUs(): number {
  lastTimeUs = Math.max(lastTimeUs + 1, Date.now() * 1000);
  return lastTimeUs;
}

/** The calls that share one signature. */
class Group implements Call {
  readonly isWrite = true;
  readonly timeUs = nextTimeUs();
  block = 0;
  readonly promised = new Outcome<void>();
  /** With the material for receipts. */
  readonly certified = new Outcome<Uint8Array>();
  #session: Session;
  #acknowledged = false;

  constructor(session: Session) {
    this.#session = session;
  }

  take(event: CallEvent): void {
    if (event.type === "promised") {
      this.block = event.block;
      this.#acknowledged = true;
      // The app hears of a promise once the evidence for it is stored.
      this.#session.journal.whenSaved(() => this.promised.succeed());
    } else if (event.type === "certified") {
      this.#session.forget(event.call);
      this.certified.succeed(event.material);
    } else {
      this.certified.turnAway(this.#session.stall(true));
    }
  }

  fail(error: WedgeError): void {
    if (!this.#acknowledged) this.promised.fail(error);
    this.certified.fail(error);
  }
}

class Write extends Phased<Uint8Array> implements api.Write {
  #group: Group;
  #first: number;
  #count: number;

  constructor(group: Group, first: number, count: number) {
    super(group.certified);
    this.#group = group;
    this.#first = first;
    this.#count = count;
  }

  get block(): number {
    return this.#group.block;
  }

  async receipt(options?: api.WaitOptions): Promise<Uint8Array> {
    const material = await this.certification(options);
    return lifted(() => writeReceipt(material, this.#first, this.#count));
  }
}

export class Writer {
  #session: Session;
  #open: { edits: Edits; group: Group } | undefined;

  constructor(session: Session) {
    this.#session = session;
  }

  /** `reserve` is 0 for none, 1 for best-effort and 2 for mandatory. */
  async write(operations: readonly api.Operation[], signal: AbortSignal | undefined, reserve = 0): Promise<api.Write> {
    let open = this.#open;
    if (reserve > 0 || !open?.edits.append(operations)) {
      this.flush();
      open = { edits: new Edits(), group: new Group(this.#session) };
      open.edits.append(operations);
      this.#open = open;
      queueMicrotask(() => this.flush());
    }
    const { edits, group } = open;
    const write = new Write(group, edits.count - operations.length, operations.length);
    if (reserve > 0) this.flush(reserve);
    await group.promised.wait(signal);
    return write;
  }

  /** Signs what has been gathered. */
  flush(reserve = 0): void {
    const open = this.#open;
    this.#open = undefined;
    if (!open) return;
    const { edits, group } = open;
    this.#session.begin(group, (engine, id) => engine.write(id, edits.finish(), reserve, group.timeUs));
  }
}
