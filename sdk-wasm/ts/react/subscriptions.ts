// One live query for each client and set of options, however many components show it.
import { copyBytes, nameOf } from "../bytes.js";
import type { WedgeError } from "../error.js";
import type { Client, LiveEntry, LiveResult, ScanOptions } from "../types.js";

/** A query outlives its last component by this long, so that one that mounts again finds it running. */
const LINGER_MS = 1000;
const RETRY_MS = 5000;
const BOUNDS = ["prefix", "gte", "gt", "lt", "lte"] as const;

export interface LiveState extends Omit<LiveResult, "certified" | "phase"> {
  /** There is no result yet, and no error. */
  readonly loading: boolean;
  readonly phase: LiveResult["phase"] | undefined;
  /** Why the query has stopped. It is tried again every few seconds, and `entries` are the last that it gave. */
  readonly error: WedgeError | undefined;
}

export const LOADING: LiveState = {
  entries: [] as LiveEntry[],
  changes: [],
  phase: undefined,
  ageMs: Infinity,
  stale: false,
  fromCache: false,
  loading: true,
  error: undefined,
};

function stateOf(result: LiveResult | undefined, error?: WedgeError): LiveState {
  if (!result) return { ...LOADING, loading: false, error };
  const { entries, changes, phase, fromCache } = result;
  return {
    entries,
    changes,
    phase,
    fromCache,
    stale: result.stale || error !== undefined,
    loading: false,
    error,
    get ageMs() {
      return result.ageMs;
    },
  };
}

/** The same for options that mean the same. */
export function nameOfQuery(options: ScanOptions): string {
  const bounds = BOUNDS.map((name) => (options[name] === undefined ? null : nameOf(copyBytes(options[name], name))));
  return JSON.stringify([bounds, String(options.limit), options.reverse ?? false, String(options.maxStalenessMs)]);
}

class Subscription {
  state = LOADING;
  readonly listeners = new Set<() => void>();
  lingering: ReturnType<typeof setTimeout> | undefined;
  #stop = new AbortController();
  #retry: ReturnType<typeof setTimeout> | undefined;
  #last: LiveResult | undefined;

  async run(client: Client, options: ScanOptions): Promise<void> {
    const { signal } = this.#stop;
    try {
      for await (const result of client.live({ ...options, signal })) this.#set(stateOf((this.#last = result)));
    } catch (thrown) {
      if (signal.aborted) return;
      const error = thrown as WedgeError;
      // The user may no longer see what it showed.
      if (error.code === "FORBIDDEN" || error.code === "CLOSED") this.#last = undefined;
      this.#set(stateOf(this.#last, error));
      if (!["CLOSED", "INVALID_INPUT", "TOO_LARGE"].includes(error.code))
        this.#retry = setTimeout(() => void this.run(client, options), RETRY_MS);
    }
  }

  stop(): void {
    this.#stop.abort();
    clearTimeout(this.#retry);
  }

  #set(state: LiveState): void {
    this.state = state;
    for (const listener of this.listeners) listener();
  }
}

const running = new WeakMap<Client, Map<string, Subscription>>();

export const stateOfQuery = (client: Client, name: string): LiveState =>
  running.get(client)?.get(name)?.state ?? LOADING;

/** `name` is that of `options`. Gives the function that unsubscribes. */
export function subscribe(client: Client, name: string, options: ScanOptions, listener: () => void): () => void {
  const byName = running.get(client) ?? new Map<string, Subscription>();
  running.set(client, byName);
  const subscription = byName.get(name) ?? new Subscription();
  if (!byName.has(name)) void subscription.run(client, options);
  byName.set(name, subscription);
  clearTimeout(subscription.lingering);
  subscription.listeners.add(listener);
  return () => {
    subscription.listeners.delete(listener);
    if (subscription.listeners.size > 0) return;
    subscription.lingering = setTimeout(() => {
      subscription.stop();
      byName.delete(name);
    }, LINGER_MS);
  };
}
