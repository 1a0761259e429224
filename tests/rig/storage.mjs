// A durable storage in memory, which a test can break, fill and look into.
import { memoryStorage } from "wedgechain";

export function testStorage() {
  const memory = memoryStorage();
  const sizes = new Map();
  const storage = {
    /** Each gives the error to throw for a call, if any. */
    failLoad: () => undefined,
    failSave: () => undefined,
    quotaBytes: Infinity,
    /** Every call of `save` that has succeeded. */
    saves: [],
    lock: memory.lock,
    load: (prefix) => (storage.failLoad(prefix) ? Promise.reject(storage.failLoad(prefix)) : memory.load(prefix)),
    async save(changes) {
      if (storage.failSave(changes)) throw storage.failSave(changes);
      const growth = changes.reduce((sum, [key, value]) => sum + (value?.length ?? 0) - (sizes.get(key) ?? 0), 0);
      if (growth > 0 && storage.bytes() + growth > storage.quotaBytes) throw new Error("The quota is exceeded.");
      for (const [key, value] of changes) sizes.set(key, value?.length ?? 0);
      storage.saves.push(changes);
      return memory.save(changes);
    },
    bytes: () => [...sizes.values()].reduce((sum, size) => sum + size, 0),
    records: () => memory.load(""),
    /** The keys of the records that hold these bytes. */
    holders: async (bytes) =>
      (await memory.load(""))
        .filter(([, value]) => Buffer.from(value).includes(Buffer.from(bytes)))
        .map(([key]) => key),
  };
  return storage;
}
