// Forgets one user's records, and tells that user's other tabs to close.
import type { StorageChange } from "./storage.js";

/** Followed by an owner, it tells that tab that its user has signed out. */
export const SIGNED_OUT = ".outbox/.shared/x";
const IDENTITY = "identity";
const NOTICE = new Uint8Array([1]);

export const isWrite = (key: string): boolean => /\/w[0-9a-f]+$/.test(key);

/** For the tab that signs out. `keys` are all of the user's, and `living` the owners of their other tabs. */
export function forgetUser(keys: string[], living: string[]): StorageChange[] {
  const notices = living.map((owner): StorageChange => [SIGNED_OUT + owner, NOTICE]);
  const isNotice = (key: string): boolean => notices.some(([notice]) => notice === key);
  return [...notices, ...keys.filter((key) => !isNotice(key)).map(removal)];
}

/** For a tab that has been told. It may have stored more since, and the user may have signed in again. */
export function forgetTab(keys: string[], owner: string): StorageChange[] {
  const isSignedIn = keys.includes(IDENTITY);
  return keys.filter((key) => key.includes(owner) || (!isSignedIn && !key.startsWith(SIGNED_OUT))).map(removal);
}

const removal = (key: string): StorageChange => [key, undefined];

/** Has a user's other tabs look in storage at once. Without one, they do so when they are shown, or write. */
export class Bell {
  #channel: BroadcastChannel | undefined;

  constructor(name: string, onRing: () => void) {
    if (typeof BroadcastChannel !== "function") return;
    this.#channel = new BroadcastChannel(`wedgechain/${name}`);
    this.#channel.addEventListener("message", onRing);
    (this.#channel as { unref?(): void }).unref?.();
  }

  ring(): void {
    // oxlint-disable-next-line unicorn/require-post-message-target-origin -- a channel has no target
    this.#channel?.postMessage("look");
  }

  close(): void {
    this.#channel?.close();
  }
}
