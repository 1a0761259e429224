// Each lie of the rogue edge. The app only uses the store: the client does the catching.
import { equal, fails, ok, on, sleep, state, take, until, verdict } from "./stage.mjs";

const CAUGHT = ["BAD_PROOF", "EDGE_CONVICTED"];

/** Fails the test if the app is handed anything but what was written. */
async function readOnly(db, key, written) {
  const read = await db.get(key).catch((error) => ok(CAUGHT.includes(error.code), `${error.code} is not thrown`));
  ok(read === undefined || written.includes(read.text()), `nobody is handed ${read?.text()}`);
}

/** For a write whose own block convicts. The cloud's verdict may reach a slow client before the edge's promise. */
const unlessConvicted = (write) => write.catch((error) => equal(error.code, "EDGE_CONVICTED"));

const convicted = (lie, use) =>
  on({ lie }, async ({ connect, connection, sdk }) => {
    const [db, other, bystander] = [await connect(), await connect(), await connect()];
    await use(db, other);
    const heard = await verdict(bystander, "convicted");
    await state(db, "convicted");
    await Promise.all([db.put("k", "again"), db.get("k"), connect()].map((it) => fails(it, "EDGE_CONVICTED")));
    const proven = await sdk.verifyReceipt(await heard.receipt(), connection.cloudKey);
    equal([proven.type, proven.verdict.reason, proven.operator], ["conviction", heard.reason, "edge"]);
  });

const suspended = (lie, use) =>
  on({ lie, quick: true }, async ({ connect, rig }) => {
    const db = await connect({ certifyTimeoutMs: 1000, maxStalenessMs: 2500 });
    const write = await db.put("k", "v");
    await use(db, write);
    await verdict(db, "suspended");
    await fails(db.put("k", "refused"), "EDGE_SUSPENDED");
    await rig("restartEdgeHonest");
    await state(db, "connected");
    await Promise.all([write.certified(), verdict(db, "cleared")]);
    equal([(await db.get("k")).text(), db.verdicts.filter((it) => it.outcome === "convicted")], ["v", []]);
  });

async function refusedWithEvidence(reading) {
  ok((await fails(reading, "BAD_PROOF")).evidence.length > 64, "a failed proof carries its evidence");
}

export const scenarios = {
  // Nobody calls certified() here, so a rejection that went unhandled would fail the test.
  "drop-write is convicted": convicted("drop-write", (db) => db.put("k", "v")),
  "equivocate is convicted": convicted("equivocate", async (db, other) => {
    await db.put("k", "v");
    await fails((await other.put("k", "w")).certified(), "EDGE_CONVICTED");
  }),
  "swap-middle is convicted": convicted("swap-middle", async (db) => {
    const write = async () => {
      const writes = [await db.put("a", "1"), await db.put("b", "2"), await db.put("c", "3")];
      await writes[2].certified();
    };
    await fails(write(), "EDGE_CONVICTED");
  }),
  "tamper-value is convicted": convicted("tamper-value", async (db) => {
    await db.put("k", "v");
    await refusedWithEvidence(db.get("k"));
    await until("the dispute's event", () => db.disputes.length > 0);
    equal(
      db.disputes.map((it) => it.kind),
      ["lie"],
    );
  }),
  "old-value is convicted": convicted("old-value", async (db, other) => {
    await db.put("k", "old");
    await (await db.put("k", "new")).certified();
    await refusedWithEvidence(other.get("k"));
  }),
  "hide-key is convicted": convicted("hide-key", async (db, other) => {
    await (await db.put("k", "v")).certified();
    await refusedWithEvidence(other.get("k"));
  }),
  "forge-write is convicted": convicted("forge-write", async (db, other) => {
    await unlessConvicted(db.put("k", "v"));
    await readOnly(other, "k", []);
  }),
  "replay-write is convicted": convicted("replay-write", async (db, other) => {
    await unlessConvicted(db.put("k", "old"));
    await db.put("k", "new").catch(() => {});
    await readOnly(other, "k", ["old", "new"]);
  }),
  "reorder-write is convicted": convicted("reorder-write", async (db) => {
    const writes = [db.put("k", "first"), sleep(50).then(() => db.put("k", "second"))];
    await Promise.all(
      writes.map((write) =>
        fails(
          write.then((it) => it.certified()),
          "EDGE_CONVICTED",
        ),
      ),
    );
  }),
  "bad-page is convicted": convicted("bad-page", (db) =>
    Promise.all(["a", "b", "c"].map((key) => fails(db.put(key, "v"), "EDGE_CONVICTED"))),
  ),
  "skip-in-scan is convicted": convicted("skip-in-scan", async (db) => {
    await Promise.all(["a", "b", "c"].map((key) => db.put(key, "v")));
    await refusedWithEvidence(db.scan().next());
  }),
  "skip-in-watch is convicted": convicted("skip-in-watch", async (db, other) => {
    const watching = refusedWithEvidence(take(other.watch({ fromBlock: 0 }), 1));
    await Promise.all([db.put("k", "v").catch(() => {}), watching]);
  }),
  "omit-version is convicted": convicted("omit-version", async (db) => {
    for (const value of ["old", "new"]) await db.put("k", value);
    await refusedWithEvidence(db.history("k").next());
  }),
  "wrong-past is convicted": convicted("wrong-past", async (db) => {
    const { block } = await db.put("k", "old");
    await (await db.put("k", "new")).certified();
    await refusedWithEvidence((await db.at({ block })).get("k"));
  }),
  "feign-pruned is convicted": convicted("feign-pruned", async (db) => {
    const { block } = await db.put("k", "v");
    await refusedWithEvidence((await db.at({ block })).get("k"));
  }),
  "feign-erased is convicted": convicted("feign-erased", async (db) => {
    await (await db.put("k", "v")).certified();
    await refusedWithEvidence(db.history("k").next());
  }),
  "feign-quiet is convicted": convicted("feign-quiet", async (db, other) => {
    const watching = refusedWithEvidence(take(other.watch({ fromBlock: 0 }), 1));
    await Promise.all([db.put("k", "v").catch(() => {}), watching]);
  }),
  "never-certify is suspended, and recovers": suspended("never-certify", (db, write) =>
    fails(write.certified(), "EDGE_SUSPENDED"),
  ),
  "withhold-outlines is suspended, and recovers": suspended("withhold-outlines", (db, write) =>
    fails(write.certified(), "EDGE_SUSPENDED"),
  ),
  "deny-block is suspended, and recovers": suspended("deny-block", async (db, write) => {
    await write.certified();
    await fails(db.read(write.block), "EDGE_SUSPENDED", "UNAVAILABLE");
  }),
  "stale-read is refused, suspended, and recovers": suspended("stale-read", async (db) => {
    await sleep(2600);
    await fails(db.get("k"), "STALE");
  }),
  "feign-newer is refused, suspended, and recovers": suspended("feign-newer", async (db, write) => {
    await write.certified();
    const reads = [db.get("k"), db.read(write.block), take(db.scan()), take(db.watch({ fromBlock: 0 }))];
    await Promise.all(reads.map((it) => fails(it, "UNSUPPORTED")));
  }),
  "withhold-merge is suspended, and recovers": suspended("withhold-merge", async (db, write) => {
    await write.certified();
    await until("the summons", () => db.verdicts.length > 0);
  }),
};
