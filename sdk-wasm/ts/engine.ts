// The events of the Rust client. `src/event.rs` has the same shapes.
import type { Failure } from "./error.js";
import type { Dispute, Entry, OutboxEntry, Status, VerdictFacts } from "./types.js";

export interface Item {
  type: "put" | "delete";
  key: Uint8Array;
  value?: Uint8Array;
}

export interface Got {
  type: "got";
  call: number;
  value: Uint8Array | undefined;
  block: number | undefined;
  ticket: number | undefined;
  ageMs: number;
  proofBytes: number;
  material: Uint8Array;
}

export interface Scanned {
  type: "scanned";
  call: number;
  entries: Item[];
  stop: Uint8Array | undefined;
  cursor: Uint8Array;
  ticket: number | undefined;
}

export interface Blocks<T = Entry | Item> {
  type: "blocks";
  call: number;
  blocks: { block: number; entries: T[]; ticket: number | undefined }[];
  cursor: Uint8Array;
}

export type Listed = Pick<OutboxEntry, "id" | "state" | "operations">;

/** An event that is addressed to one call. */
export type CallEvent =
  | Got
  | Scanned
  | Blocks
  | { type: "failed"; call: number; error: Failure }
  | { type: "promised"; call: number; block: number }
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
