import type { Storage } from "./storage.js";

const STORE = "entries";
const VERSION = 1;

const settled = <T>(request: IDBRequest<T>): Promise<T> =>
  new Promise((resolve, reject) => {
    request.addEventListener("success", () => resolve(request.result));
    request.addEventListener("error", () => reject(request.error));
  });

/** Keeps state in the IndexedDB database of this name. Tabs and workers of one origin share it. */
export function indexedDbStorage(name = "wedgechain"): Storage {
  let opening: Promise<IDBDatabase> | undefined;

  async function open(): Promise<IDBDatabase> {
    const request = indexedDB.open(name, VERSION);
    request.addEventListener("upgradeneeded", () => request.result.createObjectStore(STORE));
    const database = await settled(request);
    database.addEventListener("versionchange", () => database.close());
    return database;
  }

  /** A database that was closed or deleted fails once, so that the client stores everything again. */
  async function transact<T>(mode: IDBTransactionMode, work: (store: IDBObjectStore) => T, flush = false): Promise<T> {
    try {
      const transaction = (await (opening ??= open())).transaction(STORE, mode, flush ? { durability: "strict" } : {});
      const result = work(transaction.objectStore(STORE));
      // Chromium fetches a value of over 64 KB apart, and a read that is committed before it has come fails.
      if (mode === "readwrite") transaction.commit?.();
      return await new Promise((resolve, reject) => {
        transaction.addEventListener("complete", () => resolve(result));
        transaction.addEventListener("abort", () => reject(transaction.error));
      });
    } catch (error) {
      opening?.then((database) => database.close()).catch(() => {});
      opening = undefined;
      throw error;
    }
  }

  return {
    async load(prefix) {
      const range = IDBKeyRange.bound(prefix, `${prefix}\uffff`);
      const [keys, values] = await transact(
        "readonly",
        (store) => [store.getAllKeys(range), store.getAll(range)] as const,
      );
      return keys.result.map((key, at) => [key as string, values.result[at] as Uint8Array]);
    },
    save(changes, options) {
      const change = (store: IDBObjectStore): void => {
        for (const [key, value] of changes) {
          if (value) store.put(value, key);
          else store.delete(key);
        }
      };
      return transact("readwrite", change, options?.flush);
    },
    lock: (lock) => webLock(`${name}/${lock}`),
  };
}

/**
 * Pages that are not secure contexts have no locks. Their tabs may then send each other's queued
 * writes, which the edge still applies once.
 */
function webLock(name: string): Promise<(() => void) | undefined> {
  if (!globalThis.navigator?.locks) return Promise.resolve(() => {});
  return new Promise((resolve, reject) => {
    const hold = (lock: Lock | null): Promise<void> | void =>
      lock ? new Promise((release) => resolve(() => release())) : resolve(undefined);
    navigator.locks.request(name, { ifAvailable: true }, hold).catch(reject);
  });
}
