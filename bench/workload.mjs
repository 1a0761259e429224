// What one client does and times. It runs in a Node process, or in a page.

export const KEYS = 100_000;
/** Coprime to every store's size, so that no key repeats within a batch, which etcd forbids. */
const STRIDE = 7_368_787;

export const keyOf = (number) => `k${String(number).padStart(10, "0")}`;
const random = (below) => Math.floor(Math.random() * below);
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const noise = crypto.getRandomValues(new Uint8Array(65_536));

function puts(first, count, keys, valueBytes) {
  return Array.from({ length: count }, (_, at) => {
    const start = random(noise.length - valueBytes);
    return {
      type: "put",
      key: keyOf(((first + at) * STRIDE) % keys),
      value: noise.subarray(start, start + valueBytes),
    };
  });
}

async function write(store, operations) {
  for (;;) {
    try {
      return await store.batch(operations);
    } catch (error) {
      if (error.code !== "BACKLOG") throw error;
      await sleep(20);
    }
  }
}

export class Workload {
  /** `open` gives a new connection to the store, with `batch`, `get` and `close`. */
  constructor(open, sdk) {
    Object.assign(this, { open, sdk });
  }

  async start() {
    this.store = await this.open();
  }

  close() {
    return this.store.close();
  }

  /** Writes every key once, in scattered order. */
  async fill({ keys = KEYS, batch = 2000 }) {
    let last;
    for (let first = 0; first < keys; first += batch)
      last = await write(this.store, puts(first, Math.min(batch, keys - first), keys, 100));
    await last?.certified();
  }

  /** Rounds of one batch and then some gets, each call waiting for the one before. Times are in ms. */
  async run({
    seconds = Infinity,
    rounds = Infinity,
    batch = 100,
    gets = 0,
    keys = KEYS,
    valueBytes = 100,
    ...options
  }) {
    const seen = {
      operations: 0,
      put: [],
      certified: [],
      promisedAt: [],
      certifiedAt: [],
      unmerged: [],
      get: [],
      verify: [],
      proofBytes: [],
    };
    const started = performance.now();
    const elapsed = () => performance.now() - started;
    let certifying;
    for (let round = 0; round < rounds && elapsed() < 1000 * seconds; round++) {
      if (batch > 0) {
        const operations = puts(random(keys), batch, keys, valueBytes);
        if (options.addOnly) for (const operation of operations) operation.type = "add";
        if (options.hotKey) operations[0].key = options.hotKey;
        const from = elapsed();
        const written = await write(this.store, operations);
        certifying = written?.certified().then(() => {
          seen.certifiedAt.push(elapsed());
          seen.certified.push(elapsed() - from);
        });
        certifying?.catch(() => {});
        if (options.waitForCloud) await certifying;
        seen.promisedAt.push(elapsed());
        seen.put.push(elapsed() - from);
        if (options.trackMerges) seen.unmerged.push(written.block + 1 - this.store.checkpoint.mergedBlocks);
        seen.operations += batch;
      }
      for (let count = 0; count < gets; count++) await this.#get(this.store, keys, seen, options.cloudAway);
      if (options.pauseMs) await sleep(options.pauseMs);
    }
    seen.perSecond = seen.operations / (elapsed() / 1000);
    if (!options.cloudAway) await certifying;
    return seen;
  }

  /** Plain and conditional puts in turn. Each follows a get of its key, which is not timed. */
  async singlePuts({ seconds, keys = KEYS }) {
    const seen = { plain: [], conditional: [] };
    for (const untilMs = performance.now() + 1000 * seconds; performance.now() < untilMs;) {
      for (const [kind, samples] of Object.entries(seen)) {
        const [{ key, value }] = puts(random(keys), 1, keys, 100);
        const { version } = await this.store.get(key);
        const from = performance.now();
        await this.store.put(key, value, kind === "plain" ? {} : { ifVersion: version });
        samples.push(performance.now() - from);
      }
    }
    return seen;
  }

  /** The first get of each of `count` readers that have only just connected. */
  async firstGets({ count, keys = KEYS, cloudAway, between }) {
    const seen = { operations: 0, get: [], verify: [], proofBytes: [] };
    const readers = this.readers ?? (await this.#connect(count));
    this.readers = undefined;
    for (const reader of readers) {
      await this.#get(reader, keys, seen, cloudAway);
      if (between) await sleep(between);
    }
    await Promise.all(readers.map((reader) => reader.close()));
    return seen;
  }

  /** For a later `firstGets`, when the cloud will be away by then. */
  async connectReaders({ count }) {
    this.readers = await this.#connect(count);
  }

  async #connect(count) {
    const readers = [];
    while (readers.length < count) readers.push(await this.open({ reader: true }));
    return readers;
  }

  async #get(store, keys, seen, cloudAway) {
    const [key, from] = [keyOf(random(keys)), performance.now()];
    const read = await store.get(key, cloudAway ? { maxStalenessMs: Infinity } : undefined);
    seen.get.push(performance.now() - from);
    if (read?.value?.length !== 100) throw new Error(`${key} did not read back`);
    seen.verify.push(read.verifyMs);
    seen.proofBytes.push(read.proofBytes);
    seen.operations++;
  }

  /**
   * One Ed25519 verification by the shipped wasm. On an empty partition, checking a receipt takes
   * three, and under a wrong key it stops before the first.
   */
  async signatureMs({ cloudKey }) {
    const receipt = await (await this.store.get("")).receipt();
    const time = async (key) => {
      const from = performance.now();
      for (let count = 0; count < 20; count++) await this.sdk.verifyReceipt(receipt, key).catch(() => {});
      return (performance.now() - from) / 20;
    };
    const samples = [];
    while (samples.length < 60) samples.push(((await time(cloudKey)) - (await time(this.store.publicKey))) / 3);
    return samples;
  }

  /** From the call that meets a lie to the verdict. */
  async timeVerdict() {
    await (await this.store.put("k", "v")).certified();
    const from = performance.now();
    await new Promise((resolve) => {
      this.store.on("verdict", resolve);
      this.store.get("k").catch(() => {});
    });
    return performance.now() - from;
  }
}
