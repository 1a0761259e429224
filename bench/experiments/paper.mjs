// The paper's experiments that compare it with its baselines. Its own figures are from other hardware.
import { inNode } from "../clients.mjs";
import { figure, median, spread, sum } from "../figures.mjs";
import { RTT_MS, cloudOnly, edgeBaseline, filled, wedgeChain } from "../systems.mjs";

const NAMES = ["WedgeChain", "Cloud-only", "Edge-baseline"];
const DISTANCES = [19, 61, 141, 238];

/** Calls `measure` for each system in turn, and gives its results by system. */
async function compare({ scope, quick }, measure, options) {
  const results = [];
  for (const start of [wedgeChain, cloudOnly, edgeBaseline]) {
    results.push(
      await scope.within(async (inner) => {
        const system = await start(inner, options);
        const client = await filled(inner, system);
        await client("run", { seconds: quick ? 0.2 : 1 });
        return measure(system, client, inner);
      }),
    );
  }
  return results;
}

async function each(values, measure) {
  const results = [];
  for (const value of values) results.push(await measure(value));
  return results;
}

const series = (results, xs, y) =>
  results.flatMap((runs, at) => runs.map((run, index) => ({ series: NAMES[at], x: xs[index], y: y(run) })));

export async function batches(run) {
  const sizes = run.quick ? [100, 2000] : [100, 500, 1000, 1500, 2000];
  const results = await compare(run, (_, client) =>
    each(sizes, (batch) => client("run", { batch, seconds: run.seconds(4) })),
  );
  const rows = sizes.map((batch, at) => [
    batch,
    ...results.map((it) => spread(it[at].put)),
    ...results.map((it) => figure(it[at].perSecond)),
  ]);
  const paper = [
    ["Paper, 100", 15, 78, 109, "6,600", "", ""],
    ["Paper, 2000", 20, 83, 213, "about 100,000", "", ""],
  ];
  run.table(
    "batches",
    ["Batch", ...NAMES.map((name) => `${name}, ms`), ...NAMES.map((name) => `${name}, puts/s`)],
    [...rows, ...paper],
  );
  run.plot(
    "batches",
    "Puts in a batch",
    "Median latency, ms",
    series(results, sizes, (it) => median(it.put)),
  );
}

export async function clients(run) {
  const counts = run.quick ? [1, 5] : [1, 3, 5, 7, 9];
  // Each client's half and half is one batch, then as many gets. That takes cloud-only 6 s, so a quick run gives it a tenth.
  const mixes = { "All writes": {}, "Half and half": { gets: 100 }, "All reads": { batch: 0, gets: 5 } };
  const results = await compare(run, async (system, first, scope) => {
    const all = [first, ...(await each(Array.from({ length: counts.at(-1) - 1 }), () => inNode(scope, system)))];
    await Promise.all(all.map((client) => client("run", { gets: 5, seconds: run.seconds(1) })));
    return each(Object.values(mixes), async (mix) => {
      if (mix.batch === 0) await system.settle();
      const sized = mix.gets === 100 && system.name === "Cloud-only" && run.quick ? { gets: 10, batch: 10 } : mix;
      return each(counts, async (count) => {
        const runs = await Promise.all(
          all.slice(0, count).map((client) => client("run", { ...sized, seconds: run.seconds(3) })),
        );
        return {
          perSecond: sum(runs.map((it) => it.perSecond)),
          calls: runs.flatMap((it) => (mix.gets ? it.get : it.put)),
        };
      });
    });
  });
  const rows = Object.keys(mixes).flatMap((mix, at) => {
    const ofMix = results.map((it) => it[at]);
    run.plot(
      `clients-${mix.toLowerCase().replaceAll(" ", "-")}`,
      `Clients: ${mix.toLowerCase()}`,
      "Operations a second",
      series(ofMix, counts, (it) => it.perSecond),
    );
    return counts.map((count, index) => [
      mix,
      count,
      ...ofMix.map((it) => figure(it[index].perSecond)),
      ...ofMix.map((it) => spread(it[index].calls)),
    ]);
  });
  const paper = [
    ["Paper: all writes", "1 to 9", "+22 to 30%", "+433%", "+22 to 30%", "", "", ""],
    ["Paper: half and half", 9, "4,000", 270, "1,300", "", "", ""],
    ["Paper: one read", 1, "", "", "", 0.71, "0.5 and the round trip", 0.71],
  ];
  run.table(
    "clients",
    ["Mix", "Clients", ...NAMES.map((name) => `${name}, ops/s`), ...NAMES.map((name) => `${name}, ms`)],
    [...rows, ...paper],
  );
}

export async function distances(run) {
  const farthest = DISTANCES.at(-1);
  const values = run.quick ? [19, farthest] : DISTANCES;
  const moves = { Cloud: (ms) => [ms, 0], Edge: (ms) => [farthest, ms] };
  const measure = (system, client) =>
    each(Object.values(moves), (move) =>
      each(values, async (ms) => {
        system.place(...move(ms));
        return (await client("run", { seconds: run.seconds(3) })).put;
      }),
    );
  const results = await compare(run, measure, { movable: true });
  const paper = { Cloud: ["15 to 17", "37 to 247", "59 to 321"], Edge: ["17 to 247", "", ""] };
  const rows = Object.keys(moves).flatMap((moved, at) => {
    const ofMove = results.map((it) => it[at]);
    run.plot(
      `moving-${moved.toLowerCase()}`,
      `Round trip to the ${moved.toLowerCase()}, ms`,
      "Median latency, ms",
      series(ofMove, values, median),
    );
    const ours = values.map((ms, index) => [moved, ms, ...ofMove.map((it) => spread(it[index]))]);
    return [...ours, [`Paper: ${moved.toLowerCase()}`, "near to far", ...paper[moved]]];
  });
  run.table("distances", ["What moves", "Round trip, ms", ...NAMES.map((name) => `${name}, ms`)], rows);
}

export async function progress(run) {
  const rounds = run.quick ? 200 : 4000;
  const points = [];
  const rows = await each(run.quick ? [1000] : [100, 500, 1000], (batch) =>
    run.scope.within(async (scope) => {
      const client = await filled(scope, await wedgeChain(scope));
      const { promisedAt, certifiedAt, unmerged, certified } = await client("run", {
        batch,
        rounds,
        trackMerges: true,
      });
      for (const [phase, times] of [
        ["I", promisedAt],
        ["II", certifiedAt],
      ]) {
        for (let at = rounds / 40; at <= rounds; at += rounds / 40)
          points.push({ series: `Batches of ${batch}`, style: `Phase ${phase}`, x: times[at - 1] / 1000, y: at });
      }
      const [one, two] = [promisedAt.at(-1), certifiedAt.at(-1)];
      const [early, late] = [unmerged.slice(rounds / 4, rounds / 2), unmerged.slice(-rounds / 4)].map(median);
      if (batch === 1000) {
        const measured = `${figure((100 * one) / two)}% of ${figure((1000 * batch * rounds) / one)} puts/s; unmerged blocks ${early}, later ${late}`;
        run.target(
          4,
          "Phase II rate at batches of 1,000, with merges",
          measured,
          ["95%", one / two >= 0.95],
          ["and a flat backlog", late <= 1.25 * early],
        );
      }
      return [batch, figure(one / 1000), figure(two / 1000), spread(certified), early, late];
    }),
  );
  const columns = [
    "Batch",
    "All in Phase I, s",
    "All in Phase II, s",
    `Phase II at ${RTT_MS} ms, ms`,
    "Unmerged blocks, second quarter",
    "Last quarter",
  ];
  run.table("progress", columns, [...rows, ["Paper, 500", "about 60", "over 100", "", "", ""]]);
  run.plot("progress", "Seconds", "Blocks", points);
}
