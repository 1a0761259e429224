import { equal, range, sleep, take, text, until } from "./stage.mjs";

const key = (at) => `k/${String(at).padStart(5, "0")}`;

export const scenarios = {
  async "a scan gives its range in order, across levels and unmerged blocks"({ connect }) {
    const db = await connect();
    await db.batch(range(2500).map((at) => ({ type: "put", key: key(at), value: "old" })));
    await until("a merge", async () => (await db.get("")).proof().checkpoint.mergedBlocks > 0);
    await Promise.all([
      db.put(key(7), "new"),
      db.delete(key(8)),
      db.put("j", ""),
      db.put("k0", ""),
      db.put(new Uint8Array([255, 255]), "ff"),
    ]);
    const keys = async (options) => (await take(db.scan(options))).map((entry) => entry.keyText());
    equal(
      await keys({ prefix: "k/" }),
      range(2500)
        .filter((at) => at !== 8)
        .map(key),
    );
    equal(await keys({ prefix: "k/", gte: key(2498), lt: "z" }), [key(2498), key(2499)]);
    equal([await keys({ prefix: "none" }), await keys({ gte: "z", lt: "a" }), await keys({ limit: 0 })], [[], [], []]);
    const some = await take(db.scan({ gte: key(6), limit: 3 }));
    equal(
      some.map((entry) => [entry.keyText(), entry.text()]),
      [
        [key(6), "old"],
        [key(7), "new"],
        [key(9), "old"],
      ],
    );
    equal(
      (await take(db.scan({ prefix: new Uint8Array([255]) }))).map((entry) => entry.text()),
      ["ff"],
    );
  },

  async "a paused scan outlasts many short scans of newer states"({ connect }) {
    const [db, other] = [await connect(), await connect()];
    await db.batch(range(1100).map((at) => ({ type: "put", key: key(at), value: "" })));
    const scan = db.scan();
    await scan.next();
    for (const at of range(50)) {
      await other.put(key(at), "newer");
      await take(other.scan({ limit: 1 }));
    }
    equal((await take(scan)).length, 1099);
  },

  async "a scan stays on one state while the keys change"({ connect }) {
    const db = await connect();
    const putAll = (value) => db.batch(range(2500).map((at) => ({ type: "put", key: key(at), value })));
    await putAll("first");
    const scan = db.scan();
    const first = await scan.next();
    await (await putAll("second")).certified();
    await until("a merge", async () => (await db.get("")).proof().checkpoint.mergedBlocks > 1);
    const all = [first.value, ...(await take(scan))];
    equal([all.length, [...new Set(all.map((entry) => entry.text()))]], [2500, ["first"]]);
  },

  async "watch and tail follow the log, and resume across reconnects"({ connect, rig }) {
    const [db, writer] = [await connect(), await connect()];
    await db.put("w/before", "not seen");
    const [changes, blocks] = [take(db.watch({ prefix: "w/" }), 21), take(db.tail({ fromBlock: 0 }), 22)];
    await db.put("w/own", "seen");
    for (const at of range(19)) {
      await Promise.all([writer.put(`w/${at}`, `${at}`), writer.put("elsewhere", "")]);
      if (at % 6 === 0) await rig("dropEdgeLinks");
    }
    await writer.delete("w/0");
    const expected = [
      ["put", "w/own", "seen"],
      ...range(19).map((at) => ["put", `w/${at}`, `${at}`]),
      ["delete", "w/0", undefined],
    ];
    equal(
      (await changes).map((change) => [change.type, change.keyText(), change.text()]),
      expected,
    );
    equal(
      (await blocks).map((block) => block.block),
      range(22),
    );
    equal(text((await blocks)[0].entries[0].value), "not seen");
    await (await changes).at(-1).certified();
    const idle = db.watch();
    const waiting = idle.next();
    await sleep(50);
    await idle.return();
    equal((await waiting).done, true);
  },

  async "a watcher that stops reading during 10,000 writes resumes without a gap"({ connect, rig }) {
    const [db, writer] = [await connect(), await connect()];
    const watch = db.watch({ fromBlock: 0 });
    await writer.put(key(0), "");
    await watch.next();
    const { reads_total: before } = await rig("edgeMetrics");
    for (const batch of range(100))
      await Promise.all(range(100).map((at) => writer.put(key(1 + batch * 100 + at), "")));
    // The edge holds nothing for it: it has not even been asked.
    equal((await rig("edgeMetrics")).reads_total, before);
    equal(
      (await take(watch, 10_000)).map((change) => change.keyText()),
      range(10_000).map((at) => key(at + 1)),
    );
  },
};
