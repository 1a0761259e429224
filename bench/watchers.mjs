// What watchers, their writer, and readers of the past do and time. It runs in a Node process.

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
/** The same in every process. */
const nowMs = () => Number(process.hrtime.bigint()) / 1e6;
const prefixOf = (watcher) => `user/${String(watcher).padStart(5, "0")}/`;
const listKey = (number) => `${prefixOf(0)}${String(number).padStart(5, "0")}`;
const value = () => String(nowMs()).padEnd(100);

export class Watchers {
  #open;
  #store;
  #delays = [];

  constructor(open, store) {
    this.#open = open;
    this.#store = store;
  }

  /** Each has a connection of its own, and has caught up when this returns. */
  async watch({ count }) {
    let next = 0;
    const startSome = async () => {
      while (next < count) {
        const [prefix, client] = [prefixOf(next++), await this.#open()];
        await new Promise((onCaughtUp) => void this.#follow(client.watch({ prefix, onCaughtUp })));
      }
    };
    await Promise.all(Array.from({ length: 25 }, startSome));
  }

  async #follow(changes) {
    for await (const change of changes) this.#delays.push(nowMs() - Number(Buffer.from(change.value).toString()));
  }

  /** From each put's call to its delivery, since the last time. It waits a while for `count` of them. */
  async delays({ count }) {
    for (const untilMs = nowMs() + 20_000; this.#delays.length < count && nowMs() < untilMs;) await sleep(10);
    return this.#delays.splice(0);
  }

  /** Single puts at a fixed rate, each to one watcher's prefix. */
  async putToWatchers({ watchers, perSecond, count }) {
    const [fromMs, puts] = [nowMs(), []];
    for (let number = 0; number < count; number++) {
      await sleep(fromMs + (1000 * number) / perSecond - nowMs());
      puts.push(this.#store.put(`${prefixOf(Math.floor(Math.random() * watchers))}${number % 10}`, value()));
    }
    await Promise.all(puts);
  }

  /** Writes these entries of the first watcher's list, and gives the block after them. */
  async putToList({ count, step = 1 }) {
    let write;
    for (let first = 0; first < count; first += 1000) {
      const numbers = Array.from({ length: Math.min(1000, count - first) }, (_, at) => (first + at) * step);
      write = await this.#store.batch(numbers.map((it) => ({ type: "put", key: listKey(it), value: value() })));
    }
    await write.certified();
    return write.block + 1;
  }

  async putToListEntry({ number }) {
    await (await this.#store.put(listKey(number), value())).certified();
  }

  /** How many changes of the list it took. */
  async catchUp({ fromBlock }) {
    let count = 0;
    const changes = this.#store.watch({ prefix: prefixOf(0), fromBlock, onCaughtUp: () => void changes.return() });
    for await (const _ of changes) count++;
    return count;
  }

  async timeHistories({ key, limit, count }) {
    const times = [];
    while (times.length < count) {
      const [fromMs, versions] = [performance.now(), []];
      for await (const version of this.#store.history(key, { limit })) versions.push(version);
      if (versions.length !== limit) throw new Error(`${key} has too few versions`);
      times.push(performance.now() - fromMs);
    }
    return times;
  }
}
