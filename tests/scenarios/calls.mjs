import { equal, fails, ok, on, range, sleep, state, take, text, until, wholeLog } from "./stage.mjs";

export const scenarios = {
  async "a put passes from Phase I to Phase II, and another client reads it"({ connect, rig }) {
    const [db, other] = [await connect(), await connect()];
    equal((await other.get("sensor/7")).value, undefined);
    equal(await other.read(0), undefined);
    await rig("cutEdgeFromCloud", true);
    const write = await db.put("sensor/7", '{"speed":41}');
    const read = await other.get("sensor/7", { maxStalenessMs: Infinity });
    equal([write.block, write.phase, read.phase, read.block, read.json()], [0, 1, 1, 0, { speed: 41 }]);
    await rig("cutEdgeFromCloud", false);
    await Promise.all([write.certified(), read.certified()]);
    equal([write.phase, read.phase], [2, 2]);
    const again = await other.get("sensor/7");
    ok(again.ageMs < 5000 && again.proofBytes > 100, "a read tells its age and its size");
    equal((await db.delete("sensor/7")).block, 1);
    equal((await other.get("sensor/7")).text(), undefined);
  },

  async "a batch is one write, and a block lists its entries with their author"({ connect }) {
    const db = await connect();
    const bytes = new Uint8Array([0, 255]);
    const writing = db.batch([
      { type: "put", key: "a", value: bytes },
      { type: "delete", key: "b" },
      { type: "add", value: "c" },
    ]);
    bytes.fill(7);
    const block = await db.read((await writing).block);
    await block.certified();
    const seen = block.entries.map(({ type, key, value, author }) => [type, text(key), value, author === db.publicKey]);
    equal(seen, [
      ["put", "a", [0, 255], true],
      ["delete", "b", undefined, true],
      ["add", undefined, [99], true],
    ]);
    await fails(
      db.batch([
        { type: "put", key: "x", value: "1" },
        { type: "put", key: 5, value: "2" },
      ]),
      "INVALID_INPUT",
    );
    equal((await db.get("x")).value, undefined);
  },

  async "1,000 writes started without awaiting commit in call order"({ connect }) {
    const db = await connect();
    const writes = [];
    for (const at of range(1000)) {
      writes.push(at % 2 ? db.put("key", `${at}`) : db.add(`${at}`));
      if (at % 7 === 0) await undefined;
    }
    equal((await db.get("key")).text(), "999");
    await Promise.all((await Promise.all(writes)).map((write) => write.certified()));
    equal(await wholeLog(db), range(1000).map(String));
  },

  async "reserved adds commit once and in order, among other clients' writes"({ connect }) {
    const [db, other] = [await connect(), await connect()];
    const noise = (async () => {
      for (const at of range(60)) await other.put("noise", `n${at}`);
    })();
    const reserves = ["best-effort", "mandatory", undefined];
    await Promise.all([noise, ...range(30).map((at) => db.add(`${at}`, { reserve: reserves[at % 3] }))]);
    equal(
      (await wholeLog(db)).filter((entry) => !entry.startsWith("n")),
      range(30).map(String),
    );
    await fails(db.add("x", { reserve: "always" }), "INVALID_INPUT");
  },

  async "a listener may call, unsubscribe, close or throw"({ connect }) {
    const db = await connect();
    const [calls, consoleError] = [[], console.error];
    console.error = () => calls.push("reported");
    const stop = db.on("status", () => {
      stop();
      calls.push(db.put("from", "listener"));
      throw new Error("a listener's own fault");
    });
    await db.put("a", "1");
    console.error = consoleError;
    await calls[0];
    equal([calls.length, calls[1], (await db.get("from")).text()], [2, "reported", "listener"]);
    db.on("status", () => db.close());
    await db.put("b", "2").catch(() => {});
    await state(db, "closed");
  },

  async "closing fails what waits, and every later call"({ connect, rig }) {
    const db = await connect();
    await rig("cutCloud", true);
    const promised = await db.put("a", "1");
    await rig("swallow", true, true);
    const waiting = [promised.certified(), db.put("b", "2"), db.get("a"), take(db.watch()), db.add("same tick")].map(
      (it) => fails(it, "CLOSED"),
    );
    await Promise.all([db.close(), db.close(), ...waiting]);
    const later = [db.put("c", "3"), db.get("a"), db.read(0), take(db.scan()), take(db.tail()), promised.receipt()];
    await Promise.all(later.map((it) => fails(it, "CLOSED")));
  },

  async "bad input is INVALID_INPUT"({ connect, sdk }) {
    const db = await connect();
    for (const block of [-1, 1.5, NaN, 2 ** 64, "0", undefined]) await fails(db.read(block), "INVALID_INPUT");
    for (const bad of [undefined, null, 5, {}, [1], new Uint16Array(1), "\ud800", "a\udc00"]) {
      await Promise.all(
        [db.put(bad, "v"), db.put("k", bad), db.get(bad), db.delete(bad), db.add(bad)].map((it) =>
          fails(it, "INVALID_INPUT"),
        ),
      );
    }
    for (const batch of [[], "x", [null], [{ type: "merge" }]]) await fails(db.batch(batch), "INVALID_INPUT");
    for (const options of [5, { maxStalenessMs: -1 }, { maxStalenessMs: NaN }, { signal: 1 }])
      await fails(db.get("k", options), "INVALID_INPUT");
    await Promise.all(
      [db.scan({ limit: -1 }), db.scan({ prefix: 1 }), db.tail({ fromBlock: 0.5 })].map((it) =>
        fails(take(it), "INVALID_INPUT"),
      ),
    );
    for (const options of [{ cloud: "http://x" }, { cloud: [] }, { cloudKey: "ab" }, { token: 1 }, { storage: {} }])
      await fails(connect(options), "INVALID_INPUT");
    await fails(sdk.connect(), "INVALID_INPUT");
    await db.put("\ufffd", "\ufeffkept 😀");
    equal((await db.get("\ufffd")).text(), "\ufeffkept 😀");
  },

  async "an empty key and an empty value work"({ connect }) {
    const db = await connect();
    await Promise.all([db.put("", "no key"), db.put("empty", ""), db.add("")]);
    const [unnamed, empty] = [await db.get(""), await db.get("empty")];
    equal([unnamed.text(), empty.text(), empty.value], ["no key", "", []]);
  },

  async "text of every width reads back at the lengths where its encoding changes"({ connect }) {
    const db = await connect();
    const texts = (lengths) =>
      lengths.flatMap((length) => ["a", "\x7f", "\x80", "€", "😀"].map((last) => "a".repeat(length) + last));
    const [keys, values] = [
      texts([0, 22, 31, 123, 124, 125, 126, 127, 128]),
      texts([0, 125, 126, 127, 16_381, 16_382, 16_383]),
    ];
    const pairs = keys.map((key, at) => [key, values[at % values.length]]);
    const write = await db.batch(pairs.map(([key, value]) => ({ type: "put", key, value })));
    equal(
      (await db.read(write.block)).entries.map((it) => [text(it.key), text(it.value)]),
      pairs,
    );
    for (const [key, value] of pairs) equal((await db.get(key)).text(), value);
  },

  async "an oversized write fails at once, and the limits themselves fit"({ connect }) {
    const db = await connect();
    const mebibyte = new Uint8Array(1 << 20).fill(1);
    const adds = (count, value) => range(count).map(() => ({ type: "add", value }));
    const over = [
      db.put("k", new Uint8Array((1 << 20) + 1)),
      db.put("é".repeat(513), ""),
      db.batch(adds(10_001, "")),
      db.batch(adds(5, mebibyte)),
    ];
    const small = db.put("small", "1");
    await Promise.all(over.map((it) => fails(it, "TOO_LARGE")));
    await Promise.all([
      small,
      db.put("k".repeat(1024), mebibyte),
      db.batch(adds(10_000, "")),
      db.batch(adds(4, mebibyte)),
    ]);
    equal((await db.get("k".repeat(1024))).value.length, 1 << 20);
  },

  async "a signal stops a wait, and the write still commits"({ connect, rig }) {
    const db = await connect();
    await rig("cutEdge", true);
    await state(db, "offline");
    const stop = new AbortController();
    const { signal } = stop;
    const waits = [
      db.put("a", "1", { signal }),
      db.get("a", { signal }),
      take(db.watch({ signal })),
      take(db.scan({ signal })),
    ];
    stop.abort("enough");
    waits.push(db.put("never", "sent", { signal }), connect({ signal }));
    equal(
      (await Promise.allSettled(waits)).map((it) => it.reason),
      range(6).map(() => "enough"),
    );
    await rig("cutEdge", false);
    equal([(await db.get("a")).text(), (await db.get("never")).text()], ["1", undefined]);
  },

  async "receipts of a write, a value and an absence verify offline, and only as they are"({
    connect,
    connection,
    sdk,
    rig,
  }) {
    const db = await connect();
    const [, write] = await Promise.all([db.put("other", "not in the receipt"), db.put("k", "v")]);
    const receipts = await Promise.all([write, await db.get("k"), await db.get("missing")].map((it) => it.receipt()));
    await db.close();
    await rig("stopCloud");
    const [written, value, absence] = await Promise.all(
      receipts.map((it) => sdk.verifyReceipt(it, connection.cloudKey)),
    );
    equal(
      [written.type, written.block, written.entries.map((it) => [text(it.key), text(it.value), it.author])],
      ["write", 0, [["k", "v", db.publicKey]]],
    );
    equal(
      [value.type, text(value.key), text(value.value), absence.type, text(absence.key)],
      ["value", "k", "v", "absence", "missing"],
    );
    ok(!text(receipts[0]).includes("not in the receipt"), "a receipt holds only its own operations");
    for (const receipt of receipts) {
      await fails(sdk.verifyReceipt(receipt, db.publicKey), "BAD_PROOF");
      for (let at = 10; at < receipt.length; at += 31)
        await fails(sdk.verifyReceipt(receipt.with(at, receipt[at] ^ 1), connection.cloudKey), "BAD_PROOF");
      await fails(sdk.verifyReceipt(receipt.slice(0, -1), connection.cloudKey), "BAD_PROOF");
      await fails(sdk.verifyReceipt(receipt.with(8, 3), connection.cloudKey), "UNSUPPORTED");
    }
  },

  "certificates renew by themselves, from an async token function": on(
    { cloudFlags: ["--certificate-ttl", "3s"] },
    async ({ connect, connection }) => {
      let asked = 0;
      const token = async () => {
        await sleep(5);
        return ++asked && connection.token;
      };
      const db = await connect({ token });
      await until("three renewals", async () => (await db.put("k", `${asked}`)) && asked > 3);
      await (await db.put("k", "last")).certified();
      equal(db.disputes, []);
    },
  ),
};
