// Histories, snapshots, past states, and their receipts.
import { equal, fails, ok, on, range, sleep, take, text, until } from "./stage.mjs";

const key = (at) => `k/${String(at).padStart(4, "0")}`;
const keysOf = async (entries) => (await take(entries)).map((entry) => entry.keyText());
const pairsOf = async (entries) => (await take(entries)).map((entry) => [entry.keyText(), entry.text()]);

export const scenarios = {
  async "a history has every version, newest first, and waits for the client's own writes"({ connect }) {
    const [db, other] = [await connect(), await connect()];
    const first = await other.put("k", "1");
    await first.certified();
    await db.batch([
      { type: "put", key: "k", value: "2" },
      { type: "put", key: "k\0", value: "beside" },
      { type: "put", key: "", value: "before" },
      { type: "put", key: "k", value: "3" },
    ]);
    await db.delete("k");
    const last = db.put("k", "4");
    const versions = await take(db.history("k"));
    equal(
      versions.map((it) => `${it.type} ${it.text()}`),
      ["put 4", "delete undefined", "put 3", "put 2", "put 1"],
    );
    equal([versions[0].block, versions[4].block], [(await last).block, first.block]);
    equal(versions[0].version, (await db.get("k")).version);
    const origins = await Promise.all(versions.map((it) => it.origin()));
    equal(
      origins.map((it) => it.author),
      [...Array(4).fill(db.publicKey), other.publicKey],
    );
    equal([(await take(db.history("k", { limit: 2 }))).length, await take(db.history("none"))], [2, []]);
    await fails(db.history("k", { limit: -1 }).next(), "INVALID_INPUT");
  },

  async "a long history comes in parts, from one state"({ connect, connection, sdk }) {
    const db = await connect();
    for (const batch of range(3))
      await db.batch(range(500).map((at) => ({ type: "put", key: "k", value: `${batch * 500 + at}` })));
    const history = db.history("k");
    const newest = (await history.next()).value;
    await (await db.put("k", "later")).certified();
    equal(
      [newest, ...(await take(history))].map((it) => Number(it.text())),
      range(1500).reverse(),
    );
    const proven = await sdk.verifyReceipt(await history.receipt(), connection.cloudKey);
    equal([proven.type, text(proven.key), proven.versions.length, proven.hasOlder], ["history", "k", 1500, false]);
    const some = await sdk.verifyReceipt(await db.history("k", { limit: 2 }).receipt(), connection.cloudKey);
    equal([some.versions.map((it) => text(it.value)), some.hasOlder], [["later", "1499"], true]);
  },

  async "a scan goes in reverse, and takes gt and lte"({ connect }) {
    const db = await connect();
    await db.batch(range(1200).map((at) => ({ type: "put", key: key(at), value: "" })));
    await until("a merge", async () => (await db.get("")).proof().checkpoint.mergedBlocks > 0);
    await Promise.all([db.delete(key(1199)), db.put(`${key(5)}\0`, ""), db.put("l", "")]);
    equal(await keysOf(db.scan({ gte: key(6), lt: "l", reverse: true })), range(1199).slice(6).reverse().map(key));
    equal(await keysOf(db.scan({ prefix: "k/", reverse: true, limit: 2 })), [key(1198), key(1197)]);
    equal(await keysOf(db.scan({ gt: key(5), lte: key(6) })), [`${key(5)}\0`, key(6)]);
    equal(await keysOf(db.scan({ gt: key(4), lte: key(5), reverse: true })), [key(5)]);
    equal(await keysOf(db.scan({ gt: "l", lte: "l" })), []);
  },

  async "a scan's receipt proves its whole result"({ connect, connection, sdk }) {
    const db = await connect();
    await db.batch(range(1100).map((at) => ({ type: "put", key: key(at), value: `${at}` })));
    await db.delete(key(0));
    const scan = db.scan({ prefix: "k/" });
    await take(scan);
    await db.put(key(0), "too late");
    const receipt = await scan.receipt();
    const proven = await sdk.verifyReceipt(receipt, connection.cloudKey);
    equal([proven.type, text(proven.gte), text(proven.lt)], ["scan", "k/", "k0"]);
    equal(
      proven.entries.map((it) => text(it.value)),
      range(1100).slice(1).map(String),
    );
    const last = await sdk.verifyReceipt(await db.scan({ reverse: true, limit: 1 }).receipt(), connection.cloudKey);
    equal([last.entries.map((it) => text(it.key)), last.lt], [[key(1099)], undefined]);
    receipt[receipt.length >> 1] ^= 1;
    await fails(sdk.verifyReceipt(receipt, connection.cloudKey), "BAD_PROOF");
  },

  async "a snapshot stays on its state, through a restart of the edge too"({ connect, rig }) {
    const db = await connect();
    equal((await db.snapshot()).block, -1);
    const write = await db.batch(["a", "b"].map((name) => ({ type: "put", key: name, value: "old" })));
    const { block, get, getMany, scan } = await db.snapshot();
    await (await Promise.all([db.put("a", "new"), db.delete("b"), db.put("c", "new")]))[2].certified();
    equal([block, (await get("a")).text()], [write.block, "old"]);
    await rig("stopEdge");
    await rig("restartEdgeHonest");
    equal(
      (await getMany(["c", "b"])).map((it) => it.text()),
      [undefined, "old"],
    );
    equal(await keysOf(scan({ reverse: true })), ["b", "a"]);
  },

  async "at gives the state after a block, or as certified at a time"({ connect, connection, sdk }) {
    const db = await connect();
    const moments = [];
    for (const change of [() => db.put("a", "1"), () => db.put("b", "2"), () => db.delete("a")]) {
      const write = await change();
      await write.certified();
      moments.push({ block: write.block });
      await sleep(20);
    }
    const states = [
      [["a", "1"]],
      [
        ["a", "1"],
        ["b", "2"],
      ],
      [["b", "2"]],
    ];
    for (const [at, moment] of moments.entries()) equal(await pairsOf((await db.at(moment)).scan()), states[at]);
    const then = await db.at(moments[1]);
    const [a, b] = await then.getMany(["a", "b"]);
    const { timeMs, author } = await b.origin();
    equal([author, b.phase], [db.publicKey, 2]);
    equal([(await db.at({ timeMs })).block, (await db.at({ timeMs: timeMs - 1 })).block], [b.block, a.block]);
    equal(await pairsOf((await db.at({ timeMs: 0 })).scan()), []);
    const proven = await sdk.verifyReceipt(await a.receipt(), connection.cloudKey);
    equal([proven.type, text(proven.value), proven.logSize], ["value", "1", then.block + 1]);
    const pending = await db.put("c", "3");
    equal((await (await db.at({ block: pending.block })).get("c")).text(), "3");
    for (const wrong of [undefined, {}, { block: 99 }, { block: 0.5 }, { timeMs: NaN }, { block: 0, timeMs: 0 }])
      await fails(db.at(wrong), "INVALID_INPUT");
  },

  async "histories, past states and live queries respect grants"({ connect, rig }) {
    const admin = await connect();
    const write = await admin.batch(["mine/1", "other/1"].map((name) => ({ type: "put", key: name, value: "v" })));
    const { token } = await rig("operate", "token", "create", "main", "--subject", "alice", "--read", "mine/");
    const db = await connect({ token });
    const then = await db.at({ block: write.block });
    equal([await keysOf(then.scan({ prefix: "mine/" })), await keysOf(db.history("mine/1"))], [["mine/1"], ["mine/1"]]);
    equal(await keysOf((await db.snapshot()).scan({ prefix: "mine/" })), ["mine/1"]);
    equal((await take(db.live({ prefix: "mine/" }), 1))[0].entries.length, 1);
    const outside = [then.get("other/1"), then.scan().next(), db.history("other/1").next(), db.live().next()];
    await Promise.all(outside.map((call) => fails(call, "FORBIDDEN")));
  },

  "a partition that certifies by digest has snapshots and no history": on(
    { partitionFlags: ["--certify", "digest"] },
    async ({ connect }) => {
      const db = await connect();
      await db.put("k", "old");
      const snapshot = await db.snapshot();
      await db.put("k", "new");
      equal([(await snapshot.get("k")).text(), db.historyFromBlock], ["old", undefined]);
      for (const call of [db.history("k").next(), db.at({ block: 0 })])
        ok(/--certify audit/.test((await fails(call, "UNSUPPORTED")).message), "the error says what to do");
    },
  ),
};
