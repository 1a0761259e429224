// One list of failed writes for each client, however many components show it.
import type { Client, FailedWrite } from "../types.js";

export const NO_FAILED: readonly FailedWrite[] = [];
const RETRY_MS = 2000;

class FailedStore {
  current = NO_FAILED;
  #client: Client;
  #listeners = new Set<() => void>();
  #stops: (() => void)[] = [];
  #isLoading = false;
  #isOutdated = false;

  constructor(client: Client) {
    this.#client = client;
  }

  readonly subscribe = (listener: () => void): (() => void) => {
    if (this.#listeners.add(listener).size === 1) {
      const client = this.#client;
      const check = (): unknown => this.#isInStep() || this.#load();
      this.#stops = [client.on("failed", () => this.#load()), client.on("status", check)];
      void this.#load();
    }
    return () => {
      this.#listeners.delete(listener);
      if (this.#listeners.size === 0) for (const stop of this.#stops.splice(0)) stop();
    };
  };

  #isInStep(): boolean {
    const { state, failedWrites } = this.#client.status;
    return this.current.length === (state === "closed" ? 0 : failedWrites) && !this.#isLoading;
  }

  async #load(): Promise<void> {
    this.#isOutdated = true;
    if (this.#isLoading) return;
    this.#isLoading = true;
    while (this.#isOutdated && this.#listeners.size > 0) {
      this.#isOutdated = false;
      try {
        const all = this.#client.status.state === "closed" ? NO_FAILED : await this.#client.failed();
        if (all.length + this.current.length === 0) continue;
        this.current = all;
        for (const listener of this.#listeners) listener();
      } catch {
        // The client has put the error in `status.storageError`, and the last list stays.
        this.#isOutdated = true;
        await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
      }
    }
    this.#isLoading = false;
  }
}

const stores = new WeakMap<Client, FailedStore>();

export function failedOf(client: Client): FailedStore {
  const store = stores.get(client) ?? new FailedStore(client);
  stores.set(client, store);
  return store;
}
