// The events of the Rust client. `src/event.rs` has the same shapes.
import type { Failure } from "./error.js";
import type { Condition, Dispute, Entry, OutboxEntry, Status, VerdictFacts } from "./types.js";

export interface Item {
  type: "put" | "delete";
  erased?: true;
  key: Uint8Array;
  value?: Uint8Array;
}

export interface Got {
  type: "got";
  call: number;
  values: (Uint8Array | undefined)[];
  marks: Uint8Array;
  basis: Uint8Array;
  ticket: number | undefined;
  ageMs: number;
  proofBytes: number;
  material: Uint8Array;
}

export interface Scanned {
  type: "scanned";
  call: number;
  entries: Item[];
  marks: Uint8Array;
  stop: Uint8Array | undefined;
  basis: Uint8Array;
  cursor: Uint8Array;
  ticket: number | undefined;
  ageMs: number;
  material: Uint8Array;
}

export interface Blocks<T = Entry | Item> {
  type: "blocks";
  call: number;
  blocks: { block: number; entries: T[]; marks: Uint8Array; ticket: number | undefined }[];
  cursor: Uint8Array;
  next: number;
  safe: number;
  ageMs: number | undefined;
}

export interface Stamped {
  type: "stamped";
  call: number;
  timeMs: number | undefined;
  stamp: Uint8Array;
}

export interface Authored {
  type: "authored";
  call: number;
  author: string;
  subject: string | undefined;
  authorship: Uint8Array;
}

export type Listed = Pick<OutboxEntry, "id" | "state" | "block" | "operations" | "conditions">;

/** Rust has one word for nothing, and the version of a key without a value is `null`. */
export function mendVersions(conditions: Condition[]): void {
  for (const condition of conditions) if (condition.type === "check") condition.version ??= null;
}

/** An event that is addressed to one call. */
export type CallEvent =
  | Got
  | Scanned
  | Blocks
  | Stamped
  | Authored
  | { type: "dated"; call: number; size: number | undefined }
  | { type: "turn"; call: number }
  | { type: "failed"; call: number; error: Failure }
  | { type: "promised"; call: number; block: number; versions: Uint8Array }
  | { type: "aborted"; call: number; error: Failure }
  | { type: "certified"; call: number; material: Uint8Array }
  | { type: "stalled"; call: number }
  | { type: "head"; call: number; cursor: Uint8Array }
  | { type: "discarded"; call: number }
  | { type: "conviction"; call: number; receipt: Uint8Array };

export type EngineEvent =
  | CallEvent
  | { type: "started"; error: Failure | undefined }
  | { type: "needToken" }
  | { type: "store"; key: string; value: Uint8Array | undefined }
  | { type: "flush" }
  | { type: "look"; locked: boolean }
  | { type: "left"; id: string; error: Failure | undefined }
  | { type: "status"; status: Omit<Status, "storage"> }
  | ({ type: "dispute" } & Dispute)
  | { type: "verdict"; verdict: VerdictFacts }
  | { type: "settled"; ticket: number; proof: Uint8Array | undefined; error: Failure | undefined };
