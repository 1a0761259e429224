// What any release has stored opens whole. See tests/fixtures/make.mjs for what each archive holds.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { connect, verifyReceipt } from "wedgechain";
import { fileStorage } from "wedgechain/file-storage";
import { root } from "../../scripts/setup/shell.mjs";
import { Relay } from "../../web-demo/stack/relay.mjs";
import { Stack } from "../../web-demo/stack/stack.mjs";
import { command, defer, freePort, scratch, until } from "../rig/stack.mjs";

const folder = join(root, "tests/fixtures");

for (const archive of readdirSync(folder).filter((name) => name.endsWith(".tar.gz"))) {
  test(`${archive}: the cloud's, the edge's and a client's folders, a backup and receipts`, async (t) => {
    const stack = new Stack({ data: scratch(t) });
    execFileSync("tar", ["-xzf", join(folder, archive), "-C", stack.options.data]);
    const saved = JSON.parse(readFileSync(stack.path("stack.json"), "utf8"));
    for (const link of Object.keys(saved.ports)) saved.ports[link] = await freePort();
    saved.edges.edge.port = await freePort();
    writeFileSync(stack.path("stack.json"), JSON.stringify(saved));
    for (const type of ["write", "value", "absence", "conviction"]) {
      assert.equal((await verifyReceipt(readFileSync(stack.path(`${type}.receipt`)), saved.cloudKey)).type, type);
    }
    assert.deepEqual((await command("wedge-edge", ["check", "--offline", "--data", stack.path("edge")])).findings, []);
    assert.equal(
      (await command("wedge-edge", ["restore", stack.path("backup"), "--data", stack.path("restored")])).blocks,
      5,
    );

    const door = await new Relay(saved.edges.edge.port).listen(11_841);
    defer(t, () => Promise.all([door.close(), stack.stop("SIGKILL")]));
    await stack.start();
    const db = await connect({ ...stack.connection, storage: fileStorage(stack.path("client")) });
    defer(t, () => db.close());
    await until("the stored writes", () => db.status.pendingWrites + db.status.uncertifiedWrites === 0);
    const values = [];
    for await (const entry of db.scan({ prefix: "key/" })) values.push(Number(entry.text()));
    assert.deepEqual(
      values.sort((a, b) => a - b),
      [...Array(1400).keys()].toSpliced(5, 1),
    );
    const adds = [];
    for (let at = 0, block; (block = await db.read(at)); at++)
      adds.push(...block.entries.filter((it) => it.type === "add"));
    assert.deepEqual(
      adds.map((it) => [Buffer.from(it.value).toString(), it.author]),
      ["entry", "promised", "queued"].map((it) => [it, db.publicKey]),
    );
    assert.deepEqual(
      [db.status.term, (await stack.operate("verdicts", "main")).map((it) => it.outcome)],
      [3, ["convicted"]],
    );
    assert.deepEqual((await stack.operate("token", "list", "main")).map((it) => it.revoked).sort(), [false, true]);
  });
}
