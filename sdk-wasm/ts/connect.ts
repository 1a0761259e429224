// What each entry point exports, given its platform's way to a WebSocket and to the wasm.
import * as glue from "#glue";
import { isBytes } from "./bytes.js";
import { Client } from "./client.js";
import { WedgeError, describe, invalid, lifted } from "./error.js";
import { toDuration, toOptions } from "./input.js";
import { abortable } from "./outcome.js";
import { toProven } from "./proven.js";
import { Session } from "./session.js";
import { indexedDbStorage } from "./storage/indexed-db.js";
import { type Storage, memoryStorage } from "./storage/storage.js";
import { type Holder, Tabs } from "./storage/tabs.js";
import type * as api from "./types.js";
import { type WasmLoader, loadWasm, need } from "./wasm.js";

const DEFAULT_MS = 5000;
const MAX_PATIENCE_MS = 2 ** 31;
const TOKEN_TIMEOUT_MS = 10_000;
const OPTIONS = [
  "cloud",
  "cloudKey",
  "token",
  "maxStalenessMs",
  "certifyTimeoutMs",
  "storage",
  "cache",
  "partition",
  "subject",
  "wasm",
];

export interface Platform {
  wasm: WasmLoader;
  /** The default is the global one. */
  socketClass: Function | undefined;
}

export async function connect(platform: Platform, options: api.ConnectOptions): Promise<api.Client> {
  const { cloud, cloudKey, token, signal, ...rest } = toOptions(options, OPTIONS);
  const cloudUrls = [cloud].flat();
  if (cloudUrls.length === 0 || !cloudUrls.every((url) => typeof url === "string"))
    throw invalid("cloud must be a ws:// or wss:// URL.");
  if (typeof cloudKey !== "string" || !/^[0-9a-f]{64}$/i.test(cloudKey))
    throw invalid("cloudKey must be the cloud's public key: 64 hexadecimal digits.");
  if (typeof token !== "string" && typeof token !== "function")
    throw invalid("token must be a string, or a function that gives one.");
  const windowMs = toDuration(rest.maxStalenessMs, "maxStalenessMs", DEFAULT_MS);
  const patienceMs = Math.ceil(
    Math.min(toDuration(rest.certifyTimeoutMs, "certifyTimeoutMs", DEFAULT_MS), MAX_PATIENCE_MS),
  );
  if (rest.subject !== undefined && typeof rest.subject !== "string") throw invalid("subject must be a string.");
  if (rest.cache !== undefined && typeof rest.cache !== "boolean") throw invalid("cache must be true or false.");
  const storage = toStorage(rest.storage);

  await abortable(loadWasm(platform.wasm), signal);
  if (!platform.socketClass) need("WebSocket", "In Node, import the default entry.");
  const getToken = tokenGetter(token);
  let first: Promise<string> | undefined = getToken();
  const tabs = new Tabs(storage, cloudKey.toLowerCase());
  let session: Session | undefined;
  let holder: Holder;
  try {
    holder = await abortable(findHolder(first, rest, tabs), signal);
    const nextToken = (): Promise<string> => {
      const next = first ?? getToken();
      first = undefined;
      return next;
    };
    const socketClass = platform.socketClass ?? WebSocket;
    session = await tabs.open(holder, (stored) => {
      return new Session({
        cloudUrls,
        cloudKey,
        ...holder,
        patienceMs,
        renewableToken: typeof token === "function",
        tabs,
        stored,
        isPrivate: rest.storage === undefined && storage.volatile === true,
        socketClass,
        token: nextToken,
      });
    });
    await session.started.wait(signal);
    await tabs.rememberSubject();
    await tabs.journal.saved();
  } catch (error) {
    await (session ?? tabs).close().catch(() => {});
    throw error;
  }
  const { listeners } = session;
  setTimeout(() => listeners.release());
  return new Client(session, holder, windowMs, rest.cache ? tabs.openCache() : undefined);
}

function toStorage(storage: Storage | undefined): Storage {
  if (storage === undefined) return "indexedDB" in globalThis ? indexedDbStorage() : memoryStorage();
  if ([storage?.load, storage?.save, storage?.lock].every((method) => typeof method === "function")) return storage;
  throw invalid("storage must have load, save and lock. Use memoryStorage(), indexedDbStorage() or fileStorage().");
}

function tokenGetter(token: api.ConnectOptions["token"]): () => Promise<string> {
  return async () => {
    if (typeof token === "string") return token;
    const given: unknown = await abortable(Promise.resolve(token()), AbortSignal.timeout(TOKEN_TIMEOUT_MS));
    if (typeof given !== "string") throw invalid("The token function must give a string.");
    return given;
  };
}

/** A token names its partition and its user. Without one, the client may still start offline. */
async function findHolder(
  token: Promise<string>,
  chosen: Pick<api.ConnectOptions, "partition" | "subject">,
  tabs: Tabs,
): Promise<Holder> {
  let given: string;
  try {
    given = await token;
  } catch (cause) {
    if (cause instanceof WedgeError) throw cause;
    const partition = chosen.partition ?? (await tabs.lastPartition());
    if (partition !== undefined) return { partition, subject: chosen.subject ?? (await tabs.lastSubject(partition)) };
    throw new WedgeError("UNAVAILABLE", `The token function failed: ${describe(cause)}. Try again.`, { cause });
  }
  const [partition = "", subject] = lifted(() => glue.holderOf(given));
  return { partition: chosen.partition ?? partition, subject: chosen.subject ?? subject };
}

export async function verifyReceipt(
  wasm: WasmLoader,
  bytes: Uint8Array,
  cloudKey: string,
  options?: api.ReceiptOptions,
): Promise<api.Proven> {
  const stolen = options?.stolenSigners ?? [];
  if (!Array.isArray(stolen)) throw invalid("stolenSigners is an array of keys.");
  if (!isBytes(bytes) || typeof cloudKey !== "string")
    throw invalid("Pass the receipt as a Uint8Array, and the cloud's key as a string.");
  await loadWasm(wasm);
  return toProven(lifted(() => glue.verifyReceipt(bytes, cloudKey, stolen.join())));
}
