// What a page with the cache does and times, in the experiment "device".
import { connect, indexedDbStorage } from "/dist/index.js";

const VALUE_BYTES = 200;
/** Longer than the cache waits between two saves, and than Phase II takes. */
const REST_MS = 2500;

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const value = () => crypto.getRandomValues(new Uint8Array(VALUE_BYTES));

/** A task of its own, without the least delay of a timer. */
function nextTask() {
  const { port1, port2 } = new MessageChannel();
  port2.postMessage(0);
  return new Promise((resolve) => (port1.onmessage = () => resolve(port1.close())));
}

async function until(check) {
  while (!check()) await sleep(2);
}

/** A client on a database of its own, which shows one list. */
export class Device {
  storedBytes = 0;

  async start(connection, prefix) {
    const storage = indexedDbStorage(prefix);
    const save = (changes, options) => {
      for (const [key, bytes] of changes) this.storedBytes += key.length + (bytes?.length ?? 0);
      return storage.save(changes, options);
    };
    this.prefix = prefix;
    this.db = await connect({ ...connection, cache: true, storage: { ...storage, save } });
    void this.#follow();
    await until(() => this.result);
  }

  /** Milliseconds for each, until the list shows them all. */
  async queue(count) {
    await until(() => !this.db.status.edgeConnected);
    const fromMs = performance.now();
    for (let at = 0; at < count; at++) {
      this.db.put(this.#key(at), value()).catch(() => {});
      await nextTask();
    }
    await until(() => this.result.entries.length === count);
    return (performance.now() - fromMs) / count;
  }

  /** Milliseconds for each, from the moment that the link is back until all are certified, and the list proves them. */
  async drain() {
    const { db } = this;
    const count = db.status.pendingWrites;
    dispatchEvent(new Event("online"));
    await until(() => db.status.edgeConnected);
    const fromMs = performance.now();
    await until(() => db.status.pendingWrites === 0);
    await (await db.put("done", "")).certified();
    await until(() => !this.result.entries.at(-1).pending);
    return (performance.now() - fromMs) / count;
  }

  /** All that is stored because of one put, with the outbox's records. */
  async change() {
    await sleep(REST_MS);
    const before = this.storedBytes;
    await (await this.db.put(this.#key(Math.floor(Math.random() * this.result.entries.length)), value())).certified();
    await sleep(REST_MS);
    return this.storedBytes - before;
  }

  #key(at) {
    return this.prefix + String(at).padStart(6, "0");
  }

  async #follow() {
    for await (this.result of this.db.live({ prefix: this.prefix }));
  }
}
