import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { npmStart, openDemo } from "../rig/demo.mjs";
import { assertFlat, measure, watchWasm } from "../rig/memory.mjs";
import { scratch } from "../rig/stack.mjs";

test("left running for 20 minutes, the page's memory is flat, and then it loads 200,000 rows", async (t) => {
  const page = await openDemo(t, (await npmStart(t)).url, watchWasm);
  const samples = [];
  while (samples.length < 10) samples.push(await sleep(120_000).then(() => measure(page)));
  // The chart and the blocks are redrawn while they are counted.
  assertFlat(t, samples, { nodes: 50 });

  const file = join(scratch(t), "large.csv");
  writeFileSync(file, `id,n\n${Array.from({ length: 200_000 }, (_, at) => `${at},${at % 97}`).join("\n")}`);
  await page.evaluate(() => {
    globalThis.longTasks = [0];
    new PerformanceObserver((list) => longTasks.push(...list.getEntries().map((it) => it.duration))).observe({
      type: "longtask",
    });
  });
  const started = performance.now();
  await page.choose("#csv", file);
  await page.press("#csv-load");
  await page.shows("#files", /200,000 rows certified/, 600_000);
  t.diagnostic(
    `loaded in ${Math.round(performance.now() - started)} ms; longest task ${Math.max(...(await page.evaluate(() => longTasks)))} ms`,
  );
  assert.deepEqual(page.problems, []);
});
