import { equal, fails, ok, on, range, sleep, state, until, wholeLog } from "./stage.mjs";

export const scenarios = {
  async "traffic that is dropped without a close is noticed, and the client reconnects"({ connect, rig }) {
    const db = await connect({ certifyTimeoutMs: 60_000 });
    await rig("swallow", true, true);
    const write = db.add("once");
    await state(db, "offline");
    equal(db.status.pendingWrites, 1);
    await rig("swallow", false, false);
    await rig("dropEdgeLinks");
    await (await write).certified();
    equal(await wholeLog(db), ["once"]);
  },

  async "a write is applied once, whether the link is cut before delivery or before the receipt"({ connect, rig }) {
    const db = await connect();
    for (const [entry, up, down] of [
      ["lost on the way", true, false],
      ["receipt lost", false, true],
    ]) {
      const { log_blocks: size } = await rig("edgeMetrics");
      await rig("swallow", up, down);
      const write = db.add(entry);
      await (up ? sleep(100) : until("the commit", async () => (await rig("edgeMetrics")).log_blocks > size));
      await rig("dropEdgeLinks");
      await rig("swallow", false, false);
      equal((await write).block, size);
    }
    equal(await wholeLog(db), ["lost on the way", "receipt lost"]);
  },

  async "while the cloud is away, writes reach Phase I and reads turn stale; then all catches up"({ connect, rig }) {
    const db = await connect({ maxStalenessMs: 1500 });
    await (await db.put("k", "before")).certified();
    await rig("stopCloud");
    await state(db, "cloud-away");
    const writes = [];
    for (const at of range(30)) writes.push(await db.put("k", `${at}`));
    await sleep(1500);
    await fails(db.get("k"), "STALE");
    const read = await db.get("k", { maxStalenessMs: 600_000 });
    equal(
      [read.text(), read.phase, read.ageMs > 1500, writes.at(-1).phase, db.status.uncertifiedWrites],
      ["29", 1, true, 1, 30],
    );
    await rig("startCloud");
    await Promise.all([...writes, read].map((it) => it.certified()));
    await state(db, "connected");
    equal([(await db.get("k")).phase, db.verdicts.filter((it) => it.outcome !== "cleared")], [2, []]);
  },

  "Phase I does not wait for a distant cloud": on({ rttMs: 238 }, async ({ connect }) => {
    const db = await connect();
    const started = performance.now();
    const write = await db.put("k", "v");
    equal(write.phase, 1);
    await write.certified();
    ok(performance.now() - started >= 237, "Phase II takes the round trip");
  }),

  "a full backlog refuses writes, which are taken again once it drains": on(
    { partitionFlags: ["--backlog-blocks", "16"] },
    async ({ connect, rig }) => {
      const db = await connect();
      await rig("cutCloud", true);
      const taken = [];
      const fill = async () => {
        for (const at of range(20)) await db.add(`${at}`).then(() => taken.push(`${at}`));
      };
      await fails(fill(), "BACKLOG");
      await rig("cutCloud", false);
      await until("room", () => db.add("after").catch(() => undefined));
      equal(await wholeLog(db), [...taken, "after"]);
    },
  ),

  async "two clients in one page raise no false alarm"({ connect }) {
    const clients = [await connect(), await connect()];
    const work = async (db, name) => {
      for (const at of range(40)) {
        const [, read] = await Promise.all([db.put(name, `${at}`), db.get(name), db.get(`${1 - name}`), db.read(at)]);
        ok(Number(read.text()) >= at, "a client reads its own write");
      }
    };
    await Promise.all(clients.map((db, at) => work(db, `${at}`)));
    await until("Phase II", () => clients.every((db) => db.status.uncertifiedWrites === 0));
    equal(
      clients.flatMap((db) => [...db.disputes, ...db.verdicts]),
      [],
    );
  },

  async "an app that has connected once starts offline, and queues writes across restarts"({ connect, rig, sdk }) {
    const storage = "indexedDB" in globalThis ? undefined : sdk.memoryStorage();
    const first = await connect({ storage });
    await first.close();
    await Promise.all([rig("cutCloud", true), rig("cutEdge", true)]);
    await fails(connect(), "UNAVAILABLE");
    const offline = await connect({
      storage,
      token: () => Promise.reject(new Error("no network")),
      certifyTimeoutMs: 300,
    });
    equal([offline.status.state, offline.publicKey], ["offline", first.publicKey]);
    const queued = fails(offline.add("queued"), "CLOSED");
    await fails(offline.get("k"), "UNAVAILABLE");
    await Promise.all([offline.close(), queued]);
    const later = await connect({ storage });
    const write = later.add("later");
    await Promise.all([rig("cutCloud", false), rig("cutEdge", false)]);
    await (await write).certified();
    equal(await wholeLog(later), ["queued", "later"]);
  },
};
