// Live queries, and watches that say when they have caught up.
import { equal, ok, on, range, sleep, take, until } from "./stage.mjs";

const key = (at) => `k/${String(at).padStart(3, "0")}`;
const shown = (result) => result.entries.map((entry) => `${entry.keyText()}=${entry.text()}`).join(" ");

async function next(live, isWanted) {
  for (;;) {
    const { value } = await live.next();
    if (isWanted(value)) return value;
  }
}

const showing = (live, wanted) => next(live, (result) => shown(result) === wanted);

async function followsChanges({ connect, rig }) {
  const [db, writer] = [await connect(), await connect()];
  await (await writer.put("k/b", "1")).certified();
  const live = db.live({ prefix: "k/" });
  const first = (await live.next()).value;
  equal([shown(first), first.fromCache, first.stale, first.changes.length], ["k/b=1", false, false, 1]);
  await writer.batch([
    { type: "put", key: "k/a", value: "early" },
    { type: "put", key: "k/a", value: "2" },
    { type: "put", key: "k", value: "outside" },
    { type: "delete", key: "k/b" },
  ]);
  const second = await showing(live, "k/a=2");
  equal(
    second.changes.map((it) => `${it.type} ${it.keyText()}`),
    ["put k/a", "delete k/b"],
  );
  await second.certified();
  equal([second.phase, (await second.entries[0].origin()).author], [2, writer.publicKey]);
  await rig("dropEdgeLinks");
  await writer.put("k/c", "3");
  await showing(live, "k/a=2 k/c=3");
  await live.return();
  equal((await live.next()).done, true);
}

export const scenarios = {
  "a live query gives the whole result, and again after each change": followsChanges,
  "a live query goes block by block where the cloud certifies by digest": on(
    { partitionFlags: ["--certify", "digest"] },
    (stage) => followsChanges(stage),
  ),

  async "a live query with a limit fills up again"({ connect }) {
    const db = await connect();
    await db.batch(range(60).map((at) => ({ type: "put", key: key(at), value: "" })));
    const live = db.live({ prefix: "k/", reverse: true, limit: 2 });
    const expect = (...numbers) => showing(live, numbers.map((at) => `${key(at)}=`).join(" "));
    await expect(59, 58);
    await db.delete(key(59));
    await expect(58, 57);
    await db.batch(range(50).map((at) => ({ type: "delete", key: key(9 + at) })));
    await expect(8, 7);
    await db.put(key(100), "");
    await expect(100, 8);
  },

  async "a slow consumer of a live query gets the newest result"({ connect }) {
    const [db, writer] = [await connect(), await connect()];
    const live = db.live();
    await live.next();
    await Promise.all(range(3).map((at) => sleep(30 * at).then(() => writer.put("k", `${at}`))));
    await (await writer.put("k", "last")).certified();
    const { value } = await live.next();
    ok(shown(value) === "k=last" || shown((await live.next()).value) === "k=last", "it skips what is outdated");
  },

  async "a silent edge makes a live result stale, until it speaks again"({ connect, rig }) {
    const db = await connect();
    await (await db.put("k", "v")).certified();
    const live = db.live({ maxStalenessMs: 3000 });
    await next(live, (result) => !result.stale);
    await rig("cutEdge", true);
    const stale = await next(live, (result) => result.stale);
    ok(stale.ageMs > 3000 && shown(stale) === "k=v", "it keeps its entries, and says how old they are");
    await rig("cutEdge", false);
    ok((await next(live, (result) => !result.stale)).ageMs <= 3000, "it is fresh again");
  },

  async "watch and tail say when they have caught up"({ connect }) {
    const db = await connect();
    for (const name of ["w/1", "w/2", "elsewhere"]) await db.put(name, "");
    for (const [open, count] of [
      [(options) => db.watch({ prefix: "w/", ...options }), 2],
      [(options) => db.tail(options), 3],
    ]) {
      const [items, told] = [[], []];
      const stream = open({ fromBlock: 0, onCaughtUp: (nextBlock) => told.push([items.length, nextBlock]) });
      const reading = (async () => {
        for await (const item of stream) items.push(item);
      })();
      await until("catching up", () => told.length > 0);
      await stream.return();
      await reading;
      equal(told, [[count, 3]]);
    }
  },

  async "a watcher is sent nothing for other keys, and misses none of its own"({ connect, rig }) {
    const [db, writer] = [await connect(), await connect()];
    const changes = take(db.watch({ prefix: "mine/", fromBlock: 0 }), 2);
    await writer.put("mine/1", "");
    const [before, fromMs] = [(await rig("edgeMetrics")).reads_total, performance.now()];
    for (const at of range(30)) await writer.put(key(at), "");
    const reads = (await rig("edgeMetrics")).reads_total - before;
    ok(reads <= 4 + (performance.now() - fromMs) / 2000, `${reads} reads are for its one change, and heartbeats`);
    await writer.put("mine/2", "");
    equal(
      (await changes).map((change) => change.keyText()),
      ["mine/1", "mine/2"],
    );
  },
};
