// What the demo's server tells its page.

export interface StackState {
  rttMs: number;
  cloudCut: boolean;
  /** Since the stack started: what the edge's log has grown by, and all that was sent to the cloud. */
  storedBytes: number;
  cloudBytes: number;
  /** The lie of `npm start -- --lie`. */
  fixedLie: string | undefined;
  /** The last lie that a page asked for. */
  staging: Staging | undefined;
}

export interface Staging {
  lie: string;
  /** The rogue edge's, once it serves. */
  term?: number;
  stage: "preparing" | "lying" | "replacing" | "over" | "failed";
}
