// What apps really do: single puts from many connections, scans and transactions. It runs in a Node process.
import { book } from "../tests/rig/invoices.mjs";
import { KEYS, keyOf } from "./workload.mjs";

const VALUE = crypto.getRandomValues(new Uint8Array(100));

export class Apps {
  #open;
  #store;
  #crowd = [];

  constructor(open, store) {
    this.#open = open;
    this.#store = store;
  }

  async gather({ count }) {
    while (this.#crowd.length < count) this.#crowd.push(await this.#open());
  }

  /** Each connection waits for one put before it makes the next. Gives how many were made, once all are final. */
  async putSingly({ seconds }) {
    const untilMs = performance.now() + 1000 * seconds;
    let count = 0;
    const write = async (store) => {
      let last;
      for (; performance.now() < untilMs; count++)
        last = await store.put(keyOf(Math.floor(Math.random() * KEYS)), VALUE);
      return last;
    };
    const writes = await Promise.all(this.#crowd.map(write));
    const perSecond = count / (seconds + (performance.now() - untilMs) / 1000);
    await Promise.all(writes.map((last) => last?.certified?.()));
    return { count, perSecond };
  }

  async timeScans({ rows, count }) {
    const times = [];
    while (times.length < count) {
      const fromMs = performance.now();
      let bytes = 0;
      for await (const entry of this.#store.scan({ gte: keyOf(0), lt: keyOf(rows) })) bytes += entry.value.length;
      if (bytes !== 100 * rows) throw new Error("the scan is incomplete");
      times.push(performance.now() - fromMs);
    }
    return times;
  }

  /** Gives the number of attempts. */
  async bookAll({ invoices }) {
    let attempts = 0;
    for (const invoice of invoices)
      attempts += (await (this.#store.book?.(invoice) ?? book(this.#store, invoice))).attempts;
    return attempts;
  }
}
