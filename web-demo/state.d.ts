// What the demo's server tells its page.

export interface StackState {
  rttMs: number;
  cloudCut: boolean;
  /** All that the edge keeps. */
  storedBytes: number;
  /** What it kept when the stack started, or 0 if it had no block. */
  storedAtStartBytes: number;
  /** All that was sent to the cloud since the stack started. */
  cloudBytes: number;
  /** The lie of `npm start -- --lie`. */
  fixedLie: string | undefined;
  /** The last lie that a page asked for. */
  staging: Staging | undefined;
}

export interface Staging {
  /** The rogue edge's name, which tells one telling from the next. */
  id: string;
  lie: string;
  /** A page has asked for the rogue to be retired at once. */
  isCalledOff?: boolean;
  /** The rogue edge's, once it serves. */
  term?: number;
  stage: "preparing" | "lying" | "replacing" | "over" | "failed";
}
