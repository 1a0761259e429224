// Conditional writes and transactions. Each partition starts with rules 1, and the first condition raises it.
import { equal, fails, ok, range, sleep, state, take, until } from "./stage.mjs";

const texts = (reads) => reads.map((read) => read.text());
const keysOf = async (scan) => (await take(scan)).map((entry) => entry.keyText());

/** Resolves for all once `count` callers wait, and at once after that. */
function meeting(count) {
  let open;
  const opened = new Promise((resolve) => (open = resolve));
  return () => (--count <= 0 && open(), opened);
}

export const scenarios = {
  async "a write with a version lands only on that version"({ connect }) {
    const db = await connect();
    equal((await db.get("k")).version, null);
    const first = await db.put("k", "same", { ifVersion: null });
    equal((await db.get("k")).version, first.version);
    const refused = await fails(db.put("k", "late", { ifVersion: null }), "CONFLICT");
    equal(refused.mayHaveCommitted, false);
    const second = await db.put("k", "same", { ifVersion: first.version });
    ok(second.version !== first.version, "the same value has a new version");
    await fails(db.delete("k", { ifVersion: first.version }), "CONFLICT");
    equal((await take(db.scan()))[0].version, second.version);
    await (await db.delete("k", { ifVersion: second.version })).certified();
    await (await db.put("k", "again", { ifVersion: null })).certified();
    for (const ifVersion of ["", "abc", 7, {}]) await fails(db.put("k", "v", { ifVersion }), "INVALID_INPUT");
    const changes = await take(db.watch({ fromBlock: 0 }), 4);
    equal(texts(changes), ["same", "same", undefined, "again"]);
  },

  async "a batch is all or nothing, and its receipt shows its conditions"({ connect, sdk, connection }) {
    const db = await connect();
    const { version } = await db.put("open", "yes");
    const batch = (check) => db.batch([check, { type: "put", key: "a", value: "1" }, { type: "add", value: "logged" }]);
    await fails(batch({ type: "check", key: "open", version: null }), "CONFLICT");
    equal((await db.get("a")).text(), undefined);
    const write = await batch({ type: "check", key: "open", version });
    const proven = await sdk.verifyReceipt(await write.receipt(), connection.cloudKey);
    equal(
      [proven.entries.map((it) => it.type), proven.conditions.map((it) => it.version)],
      [["put", "add"], [version]],
    );
    const blocks = await take(db.tail({ fromBlock: 0 }), write.block + 1);
    equal(blocks.flatMap((block) => block.entries).filter((it) => it.type === "add").length, 1);
  },

  async "ifVersion is obeyed or refused, and never ignored"({ connect }) {
    const db = await connect();
    const { version } = await db.put("k", "first");
    const put = { type: "put", key: "k", value: "second" };
    await fails(db.batch([{ ...put, ifVersion: null }]), "CONFLICT");
    const misplaced = [
      db.batch([put], { ifVersion: null }),
      db.add("entry", { ifVersion: null }),
      db.batch([{ type: "add", value: "entry", ifVersion: null }]),
      db.transaction((tx) => tx.put("k", "second", { ifVersion: null })),
      db.transaction((tx) => tx.delete("k", { ifVersion: null })),
    ];
    await Promise.all(misplaced.map((call) => fails(call, "INVALID_INPUT")));
    await db.batch([{ ...put, ifVersion: version }]);
  },

  async "a call whose condition fails takes no other call of its tick along"({ connect }) {
    const db = await connect();
    await db.put("taken", "first");
    const calls = [
      db.put("a", "1"),
      db.put("taken", "second", { ifVersion: null }),
      db.put("b", "2", { ifVersion: null }),
      db.put("c", "3"),
    ];
    const outcomes = await Promise.allSettled(calls);
    equal(
      outcomes.map((it) => it.reason?.code),
      [undefined, "CONFLICT", undefined, undefined],
    );
    equal(texts(await db.getMany(["a", "taken", "b", "c"])), ["1", "first", "2", "3"]);
  },

  async "a conditional write waits offline, and is judged when it lands"({ connect, rig }) {
    const db = await connect();
    const [stale, current] = [await db.put("a", "old"), await db.put("b", "old")];
    await rig("cutEdge", true);
    await until("the link's end", () => !db.status.edgeConnected);
    const writes = [
      db.put("a", "between"),
      db.put("a", "mine", { ifVersion: stale.version }),
      db.put("b", "mine", { ifVersion: current.version }),
    ];
    const outcomes = Promise.allSettled(writes);
    equal(
      db
        .outbox()
        .filter((it) => it.state === "queued")
        .map((it) => it.conditions.length),
      [0, 1, 1],
    );
    await rig("cutEdge", false);
    equal(
      (await outcomes).map((it) => it.reason?.code),
      [undefined, "CONFLICT", undefined],
    );
    equal(texts(await db.getMany(["a", "b"])), ["between", "mine"]);
    await until("an empty outbox", () => db.outbox().length === 0);
  },

  async "getMany reads any number of keys from one state"({ connect, sdk, connection }) {
    const [db, writer] = [await connect(), await connect()];
    const keys = range(2500).map((at) => `k${at}`);
    const fill = (value) => writer.batch(keys.map((key) => ({ type: "put", key, value })));
    await fill("0");
    const refills = (async () => {
      for (const round of range(3)) await fill(`${round + 1}`);
    })();
    for (const _ of range(3)) equal(new Set(texts(await db.getMany(keys))).size, 1);
    await refills;
    const reads = await db.getMany(["k7", "absent", "k7", "k1"]);
    equal([texts(reads), await db.getMany([])], [["3", undefined, "3", "3"], []]);
    const proven = await Promise.all(
      reads.slice(0, 2).map(async (it) => sdk.verifyReceipt(await it.receipt(), connection.cloudKey)),
    );
    equal(
      proven.map((it) => it.type),
      ["value", "absence"],
    );
  },

  async "a transaction sees its own writes, and writes nothing if it throws"({ connect }) {
    const db = await connect();
    await db.batch(["a", "b", "d"].map((key) => ({ type: "put", key, value: key })));
    let kept;
    const done = await db.transaction(async (tx) => {
      kept = tx;
      tx.put("c", "new");
      tx.delete("b");
      tx.add("logged");
      return [texts(await tx.getMany(["b", "c", "d"])), await keysOf(tx.scan({ limit: 2 }))];
    });
    equal(done.value, [
      [undefined, "new", "d"],
      ["a", "c"],
    ]);
    await done.certified();
    await fails(kept.get("a"), "INVALID_INPUT");
    const thrown = new Error("the app's own");
    const throwing = db.transaction((tx) => {
      tx.put("a", "never");
      throw thrown;
    });
    ok((await throwing.catch((error) => error)) === thrown, "the function's error is the call's");
    const reading = await db.transaction((tx) => keysOf(tx.scan()));
    await reading.certified();
    equal([reading.value, (await db.get("a")).text()], [["a", "c", "d"], "a"]);
  },

  async "a transaction gives up after maxAttempts, or at its signal"({ connect }) {
    const [db, other] = [await connect(), await connect()];
    await db.put("k", "0", { ifVersion: null });
    let runs = 0;
    const losing = async (tx) => {
      await tx.get("k");
      await other.put("k", `${++runs}`);
      tx.put("mine", "never");
    };
    await fails(db.transaction(losing, { maxAttempts: 2 }), "CONFLICT");
    equal(runs, 2);
    const stop = new AbortController();
    const stopped = db.transaction((tx) => (stop.abort(), tx.put("mine", "never")), { signal: stop.signal });
    equal(await stopped.catch((error) => error.name), "AbortError");
    const stuck = db.transaction(() => new Promise(() => {}), { signal: AbortSignal.timeout(50) });
    equal(await stuck.catch((error) => error.name), "TimeoutError");
    equal((await db.get("mine")).text(), undefined);
  },

  async "a transaction whose scans lead over too many deleted keys fails alone"({ connect, rig }) {
    const db = await connect();
    await db.put("first", "v", { ifVersion: null });
    // Without the cloud, no merge drops them.
    await rig("cutCloud", true);
    await db.batch(range(1100).map((at) => ({ type: "delete", key: `gone/${at}` })));
    let behind;
    const scanning = async (tx) => {
      for (const _ of range(100)) await take(tx.scan({ prefix: "gone/" }));
      tx.put("mine", "never");
      behind = sleep(0).then(() => db.put("behind", "it"));
    };
    await fails(db.transaction(scanning, { maxStalenessMs: Infinity }), "TOO_LARGE");
    await rig("cutCloud", false);
    // A slow phone takes so long that the absent edge may be suspended, until it has merged.
    await state(db, "connected");
    await (await behind).certified();
    equal(texts(await db.getMany(["mine", "behind"])), [undefined, "it"]);
  },

  async "write skew is refused"({ connect }) {
    const doctors = [await connect(), await connect()];
    await Promise.all(["0", "1"].map((key) => doctors[0].put(key, "on call", { ifVersion: null })));
    const bothHaveRead = meeting(2);
    const leave = (db, own) =>
      db.transaction(async (tx) => {
        const onCall = texts(await tx.getMany(["0", "1"])).filter(Boolean).length;
        await bothHaveRead();
        if (onCall === 2) tx.delete(`${own}`);
        return onCall === 2;
      });
    const done = await Promise.all(doctors.map(leave));
    equal(done.map((it) => it.value).toSorted(), [false, true]);
    await Promise.all(done.map((it) => it.certified()));
    equal((await keysOf(doctors[0].scan())).length, 1);
  },

  async "a phantom is refused"({ connect }) {
    const guests = [await connect(), await connect()];
    await guests[0].put("room/6/taken", "by another", { ifVersion: null });
    const bothHaveRead = meeting(2);
    const book = (db, own) =>
      db.transaction(async (tx) => {
        const isFree = (await take(tx.scan({ prefix: "room/7/" }))).length === 0;
        await bothHaveRead();
        if (isFree) tx.put(`room/7/${own}`, "booked");
        return isFree;
      });
    equal((await Promise.all(guests.map(book))).map((it) => it.value).toSorted(), [false, true]);
    equal((await keysOf(guests[1].scan({ prefix: "room/7/" }))).length, 1);
  },

  async "of 50 clients that claim one key at once, one wins"({ connect }) {
    const clients = [];
    for (const _ of range(50)) clients.push(await connect());
    await Promise.all(clients.map((db) => state(db, "connected")));
    const claims = await Promise.allSettled(clients.map((db, at) => db.put("parcel/7", `${at}`, { ifVersion: null })));
    const winner = claims.findIndex((it) => it.status === "fulfilled");
    equal(claims.filter((it) => it.reason?.code === "CONFLICT").length, 49);
    await claims[winner].value.certified();
    const read = await clients[0].get("parcel/7");
    equal([read.text(), (await read.origin()).author], [`${winner}`, clients[winner].publicKey]);
  },

  async "a slow transaction commits beside a writer that never pauses"({ connect }) {
    const [db, writer] = [await connect(), await connect()];
    await db.put("hot", "0", { ifVersion: null });
    const writing = { goesOn: true };
    const loop = (async () => {
      while (writing.goesOn) await writer.put("hot", "again");
    })();
    const done = await db
      .transaction(async (tx) => {
        await tx.get("hot");
        await sleep(200);
        tx.put("summary", "written");
      })
      .finally(() => (writing.goesOn = false));
    await Promise.all([loop, done.certified()]);
    ok(done.attempts > 1, "it has had to try again");
  },
};
