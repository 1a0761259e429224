// Whether the outbox and the cache cost what the change does, or what the data does.
import { launch } from "../../tests/rig/browser.mjs";
import { serveSite } from "../../tests/rig/site.mjs";
import { defer } from "../../tests/rig/stack.mjs";
import { figure, median } from "../figures.mjs";
import { wedgeChain } from "../systems.mjs";

const COUNTS = [1000, 10_000];

async function startInPage(connection, prefix) {
  const { Device } = await import("/bench/device-workload.mjs");
  await (globalThis.device = new Device()).start(connection, prefix);
}

export async function device(run) {
  const { scope } = run;
  const ours = await wedgeChain(scope, { movable: true, rttMs: 0 });
  const [browser, site] = await Promise.all([launch("chromium", [], { networkEnabled: false }), serveSite()]);
  defer(scope, () => Promise.all([browser.close(), site.close()]));
  const results = COUNTS.map(() => ({ queue: [], drain: [], change: [] }));
  for (let round = 0; round < (run.quick ? 1 : 3); round++) {
    for (const [at, count] of COUNTS.entries()) {
      const page = await browser.open(site.url);
      await page.evaluate(startInPage, ours.connection, `${round}-${count}/`);
      const ask = (task) => page.evaluate((name, it) => globalThis.device[name](it), task, count);
      // With the cloud in reach, the client would have the edge summoned.
      const cut = (isCut) => [ours.edgeRelay, ours.stack.relays.clients].forEach((relay) => (relay.cut = isCut));
      cut(true);
      results[at].queue.push(await ask("queue"));
      cut(false);
      results[at].drain.push(await ask("drain"));
      for (let changes = 0; changes < 2; changes++) results[at].change.push(await ask("change"));
      await page.close();
    }
  }
  const [few, many] = results.map(({ queue, drain, change }) => [
    median(queue),
    median(drain),
    Math.max(...change) / 1000,
  ]);
  const columns = [
    "Writes, and entries in the list",
    "To queue one, ms",
    "To drain one, ms",
    "Stored for one change, KB",
  ];
  run.table(
    "device",
    columns,
    [few, many].map((row, at) => [COUNTS[at], ...row].map(figure)),
  );
  const ratio = many[1] / few[1];
  run.target(31, "Draining 10,000 offline writes, for each, against 1,000", `${figure(ratio)}×`, [
    "1.5×",
    ratio <= 1.5,
  ]);
  run.target(32, "Stored for one change to a cached list of 10,000", `${figure(many[2])} KB`, ["20 KB", many[2] < 20]);
}
