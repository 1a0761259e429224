// Writers that keep going through failures, and the check that nothing acknowledged was lost.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { until } from "./stack.mjs";

/** Each write is an add that names it, and puts that cause merges. */
export function startLoad(clients) {
  let running = true;
  const write = async (db, name, acknowledged) => {
    const puts = Array.from({ length: 40 }, () => ({
      type: "put",
      key: `k${Math.floor(Math.random() * 30_000)}`,
      value: name,
    }));
    await db.batch([{ type: "add", value: name }, ...puts]).then(
      (promised) => acknowledged.push({ name, promised }),
      (error) => (["EDGE_SUSPENDED", "BACKLOG"].includes(error.code) ? sleep(50) : assert.fail(error)),
    );
  };
  const writers = clients.map((db) => ({ db, acknowledged: [] }));
  const loops = writers.map(async ({ db, acknowledged }, writer) => {
    for (let count = 0; running; count++) await Promise.all([write(db, `${writer}:${count}`, acknowledged), sleep(4)]);
  });
  const count = () => writers.reduce((sum, writer) => sum + writer.acknowledged.length, 0);
  return {
    count,
    async progress(writes = 20) {
      const wanted = count() + writes;
      await until(`${writes} more writes`, () => count() >= wanted);
    },
    async stop() {
      running = false;
      await Promise.all(loops);
      await until("Phase II", () => clients.every((db) => db.status.uncertifiedWrites === 0));
    },
    /** Every acknowledged write is in the log once, in its writer's order, in its certified block. */
    async check(reader) {
      const size = (await reader.get("")).proof().checkpoint.certifiedBlocks;
      const logged = [];
      for await (const { block, entries } of reader.tail({ fromBlock: 0 })) {
        logged.push(...entries.filter((it) => it.type === "add").map((it) => `${Buffer.from(it.value)} in ${block}`));
        if (block + 1 >= size) break;
      }
      for (const [writer, { acknowledged }] of writers.entries()) {
        const expected = acknowledged.map(({ name, promised }) => `${name} in ${promised.block}`);
        assert.deepEqual(
          logged.filter((entry) => entry.startsWith(`${writer}:`)),
          expected,
        );
      }
    },
  };
}

export async function assertNoConviction(stack) {
  assert.deepEqual(
    (await stack.operate("verdicts", "main")).filter((it) => it.outcome === "convicted"),
    [],
  );
}
