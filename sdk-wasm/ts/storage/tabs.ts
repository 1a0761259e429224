// One client among the others that share its storage: whose records it takes over, and whose it only reads.
import { folderOf } from "#glue";
import { toUtf8 } from "../bytes.js";
import { CACHE, Cache } from "./cache.js";
import { Health } from "./health.js";
import { type Entries, Journal, PATIENCE_MS, patiently } from "./journal.js";
import { Bell, SIGNED_OUT, forgetTab, forgetUser, isWrite } from "./sign-out.js";
import type { Storage, StorageChange } from "./storage.js";

const LOCK_POLL_MS = 10;
/** A large outbox takes long to read, and skipping it would let later writes overtake it. */
const LOAD_MS = 20_000;
const LOOK_TRIES = 2;
/** After that many have failed, the client goes on without looking for this long. */
const BLIND_MS = 10_000;
const LAST_PARTITION = ".partition";
/** After a partition's name. */
const LAST_SUBJECT = ".subject";
const OUTBOX = ".outbox/";
const SHARED = `${OUTBOX}.shared/`;
/** Followed by an owner, it says that the owner may have records. So a look need not read one's own. */
const PRESENT = `${SHARED}t`;
const MARK = `${SHARED}m`;
const PRESENCE = new Uint8Array([1]);

type Release = () => void;

/** Whose records. Each subject has its own, and so do the tokens that have none. */
export interface Holder {
  partition: string;
  subject: string | undefined;
}

/** `signedOut` is for a tab that has heard of another's `signOut`. */
export type Leaving = "close" | "signOut" | "signedOut";

/** The outbox's records, beside this client's own. */
export interface Records {
  /** Of tabs that have gone. This client now answers for them. */
  adopted: Entries;
  /** Of tabs that live, and the shared ones. */
  others: Entries;
  /** Another tab lives. */
  hasCompany: boolean;
  /** This tab's user has signed out in another. */
  isSignedOut?: boolean;
}

export class Tabs {
  /** The lock of this name is held while the client lives, so that no other adopts its writes. */
  readonly owner = Array.from(crypto.getRandomValues(new Uint32Array(3)), (part) => part.toString(36)).join("-");
  readonly journal: Journal;
  readonly health = new Health();
  onBell = (): void => {};
  #storage: Storage;
  #cloudPrefix: string;
  #holder: Holder = { partition: "", subject: undefined };
  /** How the keys of its records start. */
  #folder = "";
  #bell: Bell | undefined;
  #cache: Cache | undefined;
  /** By owner. */
  #locks = new Map<string, Release>();
  /** The owners whose part of the outbox this client has been given. */
  #adopted = new Set<string>();
  #hasLooked = false;
  #blindUntilMs = 0;
  #isClosed = false;

  constructor(storage: Storage, cloudKey: string) {
    // A write that is removed while its mark is unsaved would change the numbers of the rest.
    this.journal = new Journal(storage, (key) => key.includes(SHARED));
    this.#storage = storage;
    this.#cloudPrefix = `${cloudKey}/`;
  }

  lastPartition(): Promise<string | undefined> {
    return this.#loadText(LAST_PARTITION);
  }

  /** Who connected to it last, unless they have signed out. */
  lastSubject(partition: string): Promise<string | undefined> {
    return this.#loadText(partition + LAST_SUBJECT);
  }

  /** Calls `start` with the stored entries. No other client starts until what it sets is saved. */
  async open<T>(holder: Holder, start: (stored: Entries) => T): Promise<T> {
    const { partition, subject } = holder;
    this.#holder = holder;
    this.#folder = this.#cloudPrefix + partition + (subject === undefined ? "" : `~${folderOf(subject)}`);
    if (subject !== undefined) this.#bell = new Bell(this.#folder, () => this.onBell());
    let release: Release | undefined;
    let stored: Entries = [];
    try {
      release = await this.#waitForLock("");
      stored = await this.#takeOver();
    } catch {
      this.journal.abandon();
    }
    try {
      this.#adopt(stored);
      const started = start(stored);
      this.set(PRESENT + this.owner, PRESENCE);
      this.journal.set(this.#cloudPrefix + LAST_PARTITION, toUtf8(partition));
      await this.journal.saved();
      return started;
    } finally {
      release?.();
    }
  }

  /** Call it once the client has started, so that a later one can start offline as the same user. */
  async rememberSubject(): Promise<void> {
    const { partition, subject } = this.#holder;
    if ((await this.lastSubject(partition)) !== subject)
      this.journal.set(this.#cloudPrefix + partition + LAST_SUBJECT, toUtf8(subject ?? ""));
  }

  openCache(): Cache {
    return (this.#cache ??= new Cache(this.#storage, this.#fullKey(CACHE)));
  }

  set(key: string, value: Uint8Array | undefined, mayWait = false): void {
    this.journal.set(this.#fullKey(key), value, mayWait);
  }

  flush(): void {
    this.journal.flush();
    this.set(PRESENT + this.owner, PRESENCE);
  }

  /** Gives no release if the lock cannot be had. */
  async lockOutbox(): Promise<Release | undefined> {
    return this.journal.isAbandoned ? undefined : this.#waitForLock(OUTBOX).catch(() => undefined);
  }

  /** Gives nothing if the storage fails. */
  async look(): Promise<Records | undefined> {
    if (this.journal.isAbandoned) return { adopted: [], others: [], hasCompany: false };
    if (performance.now() < this.#blindUntilMs) return undefined;
    for (let tries = 0; tries < LOOK_TRIES; tries++) {
      const records = await this.health.watch("look", () => this.#look());
      if (records) return records.value;
    }
    this.#blindUntilMs = performance.now() + BLIND_MS;
    return undefined;
  }

  /** Whether any tab, open or closed, has left a write in the outbox. */
  async hasWrites(): Promise<boolean> {
    await this.journal.saved();
    return !this.journal.isAbandoned && (await this.#keys().catch(() => [])).some(isWrite);
  }

  /** Says whether everything is stored, or forgotten. */
  async close(leaving: Leaving = "close"): Promise<boolean> {
    this.#isClosed = true;
    for (const owner of [this.owner, ...this.#adopted]) {
      if (!this.journal.holds(this.#fullKey(`${OUTBOX}${owner}/`))) this.set(PRESENT + owner, undefined);
    }
    let [isStored] = await Promise.all([this.journal.finish(), this.#cache?.close()]);
    if (leaving !== "close") {
      this.journal.abandon();
      isStored = await this.#forget(leaving).then(
        () => true,
        () => false,
      );
    }
    this.#bell?.close();
    for (const release of this.#locks.values()) release();
    this.#locks.clear();
    return isStored;
  }

  async #forget(leaving: Leaving): Promise<void> {
    const release = await this.#waitForLock("");
    try {
      const keys = [...(await this.#keys()), ...(await this.#load(CACHE)).map(([key]) => key)];
      const changes = leaving === "signOut" ? forgetUser(keys, await this.#living(keys)) : forgetTab(keys, this.owner);
      const all = changes.map(([key, value]): StorageChange => [this.#fullKey(key), value]);
      const { partition, subject } = this.#holder;
      if (leaving === "signOut" && subject !== undefined && (await this.lastSubject(partition)) === subject)
        all.push([this.#cloudPrefix + partition + LAST_SUBJECT, undefined]);
      await patiently(this.#storage, this.#storage.save(all, { flush: true }), LOAD_MS);
      if (leaving === "signOut") this.#bell?.ring();
    } finally {
      release?.();
    }
  }

  /** The owners, among those that `keys` name, of the other tabs that are open. */
  async #living(keys: string[]): Promise<string[]> {
    const living = [];
    for (const owner of new Set(keys.flatMap((key) => (key.startsWith(OUTBOX) && ownerOf(key)) || []))) {
      if (this.#locks.has(owner)) continue;
      const release = await this.#tryLock(owner);
      if (release) release();
      else living.push(owner);
    }
    return living;
  }

  async #keys(): Promise<string[]> {
    return [...(await this.#load("")), ...(await this.#load(OUTBOX))].map(([key]) => key);
  }

  async #loadText(name: string): Promise<string | undefined> {
    const [entry] = await patiently(this.#storage, this.#storage.load(this.#cloudPrefix + name)).catch(() => []);
    return (entry && new TextDecoder("utf-8", { ignoreBOM: true }).decode(entry[1])) || undefined;
  }

  /** A key that starts with a dot lies beside the partition's folder, where the first release reads nothing. */
  #fullKey(key: string): string {
    return this.#folder + (key.startsWith(".") ? key : `/${key}`);
  }

  async #load(prefix: string): Promise<Entries> {
    const fullPrefix = this.#fullKey(prefix);
    const entries = await patiently(
      this.#storage,
      this.#storage.load(fullPrefix),
      prefix.startsWith(OUTBOX) ? LOAD_MS : PATIENCE_MS,
    );
    return entries.map(([key, value]) => [prefix + key.slice(fullPrefix.length), value]);
  }

  #adopt(entries: Entries): void {
    this.journal.adopt(entries.map(([key, value]) => [this.#fullKey(key), value]));
  }

  #tryLock(name: string): Promise<Release | undefined> {
    return patiently(this.#storage, this.#storage.lock(this.#fullKey(name)));
  }

  async #waitForLock(name: string): Promise<Release | undefined> {
    for (const untilMs = performance.now() + PATIENCE_MS; performance.now() < untilMs;) {
      const release = await this.#tryLock(name);
      if (release) return release;
      await new Promise((resolve) => setTimeout(resolve, LOCK_POLL_MS));
    }
    return undefined; // Its holder is a frozen tab.
  }

  /** Says whether this client now holds the owner's lock, which shows that the owner has gone. */
  async #succeed(owner: string): Promise<boolean> {
    const release = this.#locks.get(owner) ?? (await this.#tryLock(owner));
    if (this.#isClosed) release?.();
    else if (release) this.#locks.set(owner, release);
    return this.#locks.has(owner);
  }

  /** The shared entries, and those of every owner whose lock is free, but for the outbox's. */
  async #takeOver(): Promise<Entries> {
    await this.#succeed(this.owner);
    const all = await this.#load("");
    const taken = all.filter(([key]) => !key.includes("/"));
    for (const owner of new Set(all.flatMap(([key]) => key.match(/^[^/]+(?=\/)/) ?? []))) {
      // Read again under the lock, since the owner may have finished some before it went.
      if (await this.#succeed(owner)) for (const entry of await this.#load(`${owner}/`)) taken.push(entry);
    }
    return taken;
  }

  async #look(): Promise<Records> {
    // The first look also finds an owner whose presence is missing.
    const listed = await this.#load(this.#hasLooked ? SHARED : OUTBOX);
    if (listed.some(([key]) => key === SIGNED_OUT + this.owner))
      return { adopted: [], others: [], hasCompany: true, isSignedOut: true };
    const owners = new Set(
      listed.filter(([key]) => !key.startsWith(SIGNED_OUT)).flatMap(([key]) => ownerOf(key) ?? []),
    );
    if (!owners.delete(this.owner) && this.#hasLooked) this.set(PRESENT + this.owner, PRESENCE);
    const [gone, living]: [Map<string, Entries>, Entries[]] = [new Map(), []];
    for (const owner of owners) {
      if (this.#adopted.has(owner)) continue;
      const wasTaken = this.#locks.has(owner);
      const hasGone = await this.#succeed(owner);
      const entries = await this.#load(`${OUTBOX}${owner}/`);
      if (hasGone) gone.set(owner, wasTaken ? entries : entries.concat(await this.#load(`${owner}/`)));
      else living.push(entries);
    }
    // Marks are read last, so that every write that was read comes with its own.
    const shared = gone.size + living.length > 0 ? await this.#load(SHARED) : listed;
    const marks = shared.filter(([key]) => key.startsWith(MARK));
    const adopted = [...gone.values()].flat();
    for (const owner of gone.keys()) this.#adopted.add(owner);
    this.#adopt([...marks, ...adopted, ...Array.from(gone.keys(), (it): Entries[0] => [PRESENT + it, PRESENCE])]);
    this.#hasLooked = true;
    if (!this.#isClosed) this.#retire();
    return { adopted, others: [marks, ...living].flat(), hasCompany: living.length > 0 };
  }

  /** Forgets the owners that have nothing left. */
  #retire(): void {
    for (const owner of this.#adopted) {
      if ([`${OUTBOX}${owner}/`, `${owner}/`].some((prefix) => this.journal.holds(this.#fullKey(prefix)))) continue;
      this.set(PRESENT + owner, undefined);
      this.journal.whenSaved(() => {
        this.#locks.get(owner)?.();
        this.#locks.delete(owner);
        this.#adopted.delete(owner);
      });
    }
  }
}

function ownerOf(key: string): string | undefined {
  if (key.startsWith(PRESENT) || key.startsWith(SIGNED_OUT)) return key.slice(PRESENT.length);
  return key.startsWith(SHARED) ? undefined : key.split("/")[1];
}
