// Each lie of the rogue edge, and the ordinary use of the store that runs into it.
import type { Client, Write } from "wedgechain";
import { sleep } from "./waiting.js";

export const KEY = "limit/bridge";
/** A little more than the default freshness window. */
const WINDOW_MS = 5300;

export interface Scene {
  db: Client;
  other: Client;
  signal: AbortSignal;
  /** Writes `KEY`, and tells of its promise and its certification. */
  put(value: string, by?: Client): Promise<Write>;
  /** Tells of a read, and of how it ended. */
  read(what: string, reading: Promise<unknown>): Promise<void>;
}

export interface Lie {
  title: string;
  about: string;
  outcome: "convicted" | "suspended";
  provoke(scene: Scene): Promise<unknown>;
}

const putOnce = (scene: Scene): Promise<Write> => scene.put("50");

async function putCertified({ put, signal }: Scene): Promise<Write> {
  const write = await put("50");
  await write.certified({ signal });
  return write;
}

async function putAndGet(scene: Scene): Promise<void> {
  const { read, other, signal } = scene;
  await putCertified(scene);
  await read("A second client asks for the key.", other.get(KEY, { signal }));
}

export const LIES: Record<string, Lie> = {
  "tamper-value": {
    title: "Change a value",
    about: "The edge answers a get with a value that nobody wrote.",
    outcome: "convicted",
    provoke: putAndGet,
  },
  "drop-write": {
    title: "Drop a write",
    about: "The edge promises a write, then has the block certified without it.",
    outcome: "convicted",
    provoke: putOnce,
  },
  equivocate: {
    title: "Tell two stories",
    about: "The edge shows two clients different versions of one block.",
    outcome: "convicted",
    provoke: (scene) => scene.put("30").then(() => scene.put("50", scene.other)),
  },
  "swap-middle": {
    title: "Swap a block",
    about: "The edge promises three blocks, then swaps the middle one before the cloud sees them.",
    outcome: "convicted",
    async provoke({ put }) {
      for (const value of ["70", "60", "50"]) await put(value);
    },
  },
  "old-value": {
    title: "Serve an old value",
    about: "The edge answers with an overwritten value, by skipping the page that has the new one.",
    outcome: "convicted",
    provoke: (scene) => scene.put("30").then(() => putAndGet(scene)),
  },
  "hide-key": {
    title: "Hide a key",
    about: "The edge claims that a key which is there is absent.",
    outcome: "convicted",
    provoke: putAndGet,
  },
  "forge-write": {
    title: "Forge a write",
    about: "The edge adds a write that no client signed to a block.",
    outcome: "convicted",
    provoke: putOnce,
  },
  "replay-write": {
    title: "Replay a write",
    about: "The edge puts a write that a client once signed into the log again.",
    outcome: "convicted",
    provoke: putOnce,
  },
  "reorder-write": {
    title: "Reorder two writes",
    about: "The edge logs a client's second write before its first, so that the older value would win.",
    outcome: "convicted",
    provoke: ({ put }) => Promise.all([put("30"), sleep(50).then(() => put("50"))]),
  },
  "bad-page": {
    title: "Index the wrong value",
    about: "The edge signs a page of the index that differs from its block.",
    outcome: "convicted",
    provoke: putOnce,
  },
  "skip-in-scan": {
    title: "Skip a key in a scan",
    about: "The edge leaves a key out of a scan.",
    outcome: "convicted",
    async provoke(scene) {
      const { read, other, signal } = scene;
      await putCertified(scene);
      await read("A second client scans the limits.", other.scan({ prefix: "limit/", signal }).next());
    },
  },
  "skip-in-watch": {
    title: "Skip a change in a watch",
    about: "The edge leaves a change out of a watch.",
    outcome: "convicted",
    async provoke(scene) {
      const { read, other, signal } = scene;
      const write = await putCertified(scene);
      await read(
        "A second client watches the limits.",
        other.watch({ prefix: "limit/", fromBlock: write.block, signal }).next(),
      );
    },
  },
  "omit-version": {
    title: "Leave out a version",
    about: "The edge leaves the newest version out of a key's history.",
    outcome: "convicted",
    async provoke(scene) {
      const { read, other, signal } = scene;
      await scene.put("30");
      await putCertified(scene);
      await read("A second client asks for the key's history.", other.history(KEY, { signal }).next());
    },
  },
  "wrong-past": {
    title: "Rewrite the past",
    about: "The edge is asked what a key held after an earlier block, and answers with today's value.",
    outcome: "convicted",
    async provoke(scene) {
      const { read, other, signal } = scene;
      const { block } = await scene.put("30");
      await putCertified(scene);
      const reading = other.at({ block, signal }).then((past) => past.get(KEY, { signal }));
      await read(`A second client asks for the key as of block ${block}.`, reading);
    },
  },
  "feign-quiet": {
    title: "Keep a watcher in the dark",
    about: "The edge tells a watcher of no change. After 5 s the client asks it to prove that there was none.",
    outcome: "convicted",
    async provoke(scene) {
      const { read, other, signal } = scene;
      const write = await putCertified(scene);
      await read(
        "A second client watches the limits.",
        other.watch({ prefix: "limit/", fromBlock: write.block, signal }).next(),
      );
    },
  },
  "never-certify": {
    title: "Never certify",
    about: "The edge promises a write, and never tells the cloud. The client waits 5 s, and the cloud 5 s more.",
    outcome: "suspended",
    provoke: putOnce,
  },
  "deny-block": {
    title: "Deny a block",
    about: "The edge denies having a certified block, even when the cloud summons it and waits 5 s.",
    outcome: "suspended",
    async provoke(scene) {
      const { read, other, signal } = scene;
      const write = await putCertified(scene);
      await read(`A second client asks for block ${write.block}.`, other.read(write.block, { signal }));
    },
  },
  "stale-read": {
    title: "Serve the past",
    about: "The edge keeps serving one old, valid snapshot. After 5 s it is too old to accept.",
    outcome: "suspended",
    async provoke({ put, read, db, signal }) {
      await put("50");
      await sleep(WINDOW_MS);
      await read("The client asks for the key.", db.get(KEY, { signal }));
    },
  },
  "feign-newer": {
    title: "Blame the client",
    about: "The edge claims that only a newer client could check its answer. The cloud summons it, and waits 5 s.",
    outcome: "suspended",
    async provoke(scene) {
      const { read, other, signal } = scene;
      await putCertified(scene);
      await read("A second client asks for the key.", other.get(KEY, { signal }));
    },
  },
  "withhold-merge": {
    title: "Dodge the audit",
    about: "The edge has blocks certified, and never submits them for merging. The cloud allows it 15 s.",
    outcome: "suspended",
    provoke: putOnce,
  },
};
