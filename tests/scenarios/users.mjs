// Users with grants, as the package shows them. grants.test.mjs holds the servers to the same.
import { equal, fails, ok, take } from "./stage.mjs";

async function signIn({ connect, rig }, subject, ...grants) {
  const { token } = await rig("operate", "token", "create", "main", "--subject", subject, ...grants);
  return connect({ token });
}

export const scenarios = {
  async "a call outside the grants is refused, and fails alone"(stage) {
    const owner = await stage.connect();
    await owner.batch(["parcel/1", "user/bob/name"].map((key) => ({ type: "put", key, value: "v" })));
    const alice = await signIn(stage, "alice", "--read", "parcel/", "--write", "user/alice/");
    equal([alice.subject, owner.subject], ["alice", undefined]);
    const tick = [
      alice.put("user/alice/a", "1"),
      alice.put("parcel/1", "mine"),
      alice.add("entry"),
      alice.put("user/alice/b", "2"),
    ];
    equal(
      (await Promise.allSettled(tick)).map((it) => it.reason?.code),
      [undefined, "FORBIDDEN", "FORBIDDEN", undefined],
    );
    const refused = [
      alice.get("user/bob/name"),
      alice.getMany(["parcel/1", "user/bob/name"]),
      take(alice.scan()),
      take(alice.scan({ prefix: "user/" })),
      take(alice.watch({ fromBlock: 0 })),
      take(alice.tail({ fromBlock: 0 })),
      alice.read(0),
      alice.delete("user/bob/name"),
      alice.batch([
        { type: "check", key: "user/bob/name", version: null },
        { type: "put", key: "user/alice/c", value: "3" },
      ]),
      alice.transaction((tx) => tx.put("parcel/1", "mine")),
    ];
    await Promise.all(refused.map((call) => fails(call, "FORBIDDEN")));
    equal(
      (await take(alice.scan({ prefix: "user/alice/" }))).map((it) => it.text()),
      ["1", "2"],
    );
    const changes = alice.watch({ prefix: "parcel/" });
    await alice.get("parcel/1");
    await owner.put("parcel/2", "new");
    equal([(await take(changes, 1))[0].text(), alice.disputes], ["new", []]);
  },

  async "values, changes and receipts prove their subject and their time"(stage) {
    const subject = "Zoë <b>'; --";
    const [writer, reader] = [
      await signIn(stage, subject, "--write", "note/"),
      await signIn(stage, "bob", "--read", "note/"),
    ];
    const beforeMs = Date.now();
    const write = await writer.put("note/1", "first");
    await write.certified();
    const afterMs = Date.now();
    await (await writer.put("note/2", "later")).certified();
    const read = await reader.get("note/1");
    const sources = [
      read,
      ...(await take(reader.scan({ prefix: "note/" }), 1)),
      ...(await take(reader.watch({ prefix: "note/", fromBlock: 0 }), 1)),
    ];
    const { timeMs } = await read.origin();
    ok(timeMs >= beforeMs - 5 && timeMs <= afterMs + 5, "the time is that of the block's certification");
    for (const source of sources)
      equal(await source.origin(), { subject, author: writer.publicKey, block: write.block, timeMs });
    for (const source of [write, read]) {
      const proven = await stage.sdk.verifyReceipt(await source.receipt(), stage.connection.cloudKey);
      equal([proven.subject, proven.author, proven.writtenAtMs], [subject, writer.publicKey, timeMs]);
    }
    equal(await (await reader.get("note/none")).origin(), undefined);
  },
};
