import assert from "node:assert/strict";
import { test } from "node:test";
import { launch } from "../rig/browser.mjs";
import { assertFlat, measure, watchWasm } from "../rig/memory.mjs";
import { serveSite } from "../rig/site.mjs";
import { defer, startStack } from "../rig/stack.mjs";

async function start(connection) {
  globalThis.sdk = await import("/dist/index.js");
  Object.assign(globalThis, { db: await sdk.connect(connection), changes: 0 });
  void (async () => {
    for await (const _ of db.watch({ prefix: "k1" })) globalThis.changes++;
  })();
}

/** 20,000 calls, ten to a round. */
async function work() {
  const key = () => `k${Math.floor(Math.random() * 5000)}`;
  let writes;
  for (let round = 0; round < 2000; round++) {
    writes = await Promise.all([
      db.put(key(), "v".repeat(100)),
      db.put(key(), ""),
      db.put(key(), "w"),
      db.delete(key()),
      db.add("entry"),
    ]);
    await Promise.all([
      db.get(key()),
      db.get(key()),
      db.get("absent"),
      db.read(writes[0].block),
      db.scan({ gte: key(), limit: 1 }).next(),
    ]);
  }
  await writes[0].certified();
  await new Promise((resolve) => setTimeout(resolve, 500));
  const stored = await sdk.indexedDbStorage().load("");
  return {
    storedEntries: stored.length,
    storedBytes: stored.reduce((sum, [name, value]) => sum + name.length + value.length, 0),
  };
}

test("after 200,000 mixed operations, the client's memory and its IndexedDB use are flat", async (t) => {
  const [stack, site, browser] = [await startStack(t), await serveSite(), await launch()];
  defer(t, () => Promise.all([site.close(), browser.close()]));
  const page = await browser.open(site.url, watchWasm);
  await page.evaluate(start, stack.connection);
  const samples = [];
  while (samples.length < 10) samples.push({ ...(await page.evaluate(work)), ...(await measure(page)) });
  assert.ok((await page.evaluate(() => globalThis.changes)) > 10_000);
  assertFlat(t, samples, {});
});
