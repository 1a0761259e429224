// Deployed pages run a released package for years. formats.test.mjs runs it on the stored formats.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { verifyReceipt } from "wedgechain";
import { RELEASES, loadRelease } from "../rig/released.mjs";
import { defer, startStack, until } from "../rig/stack.mjs";
import { range, take } from "../scenarios/stage.mjs";

for (const { name, skip } of RELEASES) {
  async function open(t, options) {
    const [sdk, stack] = await Promise.all([loadRelease(t, name), startStack(t, options)]);
    const db = await sdk.connect(stack.connection);
    defer(t, () => db.close());
    return { sdk, stack, db };
  }

  describe(`the package ${name} on a new stack`, { skip }, () => {
    test("makes every call, beside today's client", async (t) => {
      const { sdk, stack, db } = await open(t);
      const changes = db.watch({ prefix: "watched", fromBlock: 0 });
      const puts = range(1500).map((at) => ({ type: "put", key: `row/${1000 + at}`, value: "x".repeat(200) }));
      await db.batch(puts);
      await db.put("large", new Uint8Array(1 << 20).fill(7));
      await db.add("reserved", { reserve: "mandatory" });
      await db.delete("row/1000");
      await (await (await stack.connect()).put("watched", "by today's client")).certified();
      assert.equal((await take(changes, 1))[0].text(), "by today's client");

      await until("the merge", async () => (await stack.edge.metrics()).backlog_blocks === 0);
      assert.equal((await take(db.scan({ prefix: "row/" }))).length, 1499);
      assert.equal((await db.get("large")).value.length, 1 << 20);
      assert.equal((await take(db.tail({ fromBlock: 0 }), 1))[0].entries.length, 1500);
      const sources = { write: await db.put("k", "v"), value: await db.get("k"), absence: await db.get("row/1000") };
      for (const [type, source] of Object.entries(sources)) {
        for (const verify of [sdk.verifyReceipt, verifyReceipt])
          assert.equal((await verify(await source.receipt(), stack.connection.cloudKey)).type, type);
      }
    });

    test("on a slow link, disputes large reads without getting an honest edge suspended", async (t) => {
      const { stack, db } = await open(t);
      const keys = range(4).map(String);
      for (const key of keys) await (await db.put(key, new Uint8Array(1 << 20))).certified();
      stack.narrow(1_000_000);
      stack.relays.edges.bitsPerSecond = 5_000_000;
      await Promise.allSettled(keys.map((key) => db.get(key, { maxStalenessMs: Infinity })));
      assert.deepEqual(await stack.operate("verdicts", "main"), []);
    });

    test("is served until something needs rules 2, and is then told why not", async (t) => {
      const { sdk, stack, db } = await open(t);
      const today = await stack.connect();
      await today.put("k", "v");
      const [read] = await today.getMany(["k"]);
      await Promise.all([read.origin(), today.transaction((tx) => tx.get("k"))]);
      assert.deepEqual([(await stack.status()).rules, (await db.get("k")).text()], [1, "v"]);

      await (await today.put("k", "w", { ifVersion: read.version })).certified();
      await assert.rejects(sdk.connect(stack.connection), { code: "UNSUPPORTED" });
      await assert.rejects(db.get("k"), { code: /UNSUPPORTED|UNAVAILABLE/ });
      assert.deepEqual(await stack.operate("verdicts", "main"), []);
    });

    test("is served for good on a partition that is fixed at rules 1", async (t) => {
      const { stack, db } = await open(t, { partitionFlags: ["--rules", "1"] });
      await assert.rejects((await stack.connect()).put("k", "v", { ifVersion: null }), { code: "UNSUPPORTED" });
      await assert.rejects(stack.connect({ token: (await stack.tokenFor("alice")).token }), { code: "UNSUPPORTED" });
      await (await db.put("k", "v")).certified();
    });

    test("catches a lie, and goes on with the standby", async (t) => {
      const { sdk, stack, db } = await open(t, { lie: "tamper-value", standby: true });
      const conviction = new Promise((resolve) => db.on("verdict", resolve));
      await (await db.put("k", "v")).certified();
      await assert.rejects(db.get("k"), { code: "BAD_PROOF" });
      const receipt = await (await conviction).receipt();
      assert.equal((await sdk.verifyReceipt(receipt, stack.connection.cloudKey)).type, "conviction");
      await until("the next term", () => db.status.term === 2 && db.status.state === "connected");
      await (await db.put("next", "term")).certified();
      assert.equal((await db.get("k")).text(), "v");
    });
  });
}
