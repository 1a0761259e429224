// Usage: node bench/compare.mjs CHECKOUT...
//
// Measures this checkout beside others, such as a release's. Build each with `npm run build` first.
// They take turns in one run, so that a slow spell of the machine falls on all of them.
import { basename, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { root } from "../scripts/setup/shell.mjs";
import { figure, median, spread, sum } from "./figures.mjs";
import { markdown } from "./report.mjs";

const [TURNS, SECONDS, PUTS] = [8, 0.7, 20_000];
const endings = [];
const scope = { after: (end) => endings.push(end) };

async function start(checkout) {
  const load = (name) => import(pathToFileURL(resolve(checkout, "bench", name)).href);
  const [{ wedgeChain, filled }, { chromium }] = [await load("systems.mjs"), await load("clients.mjs")];
  const system = await wedgeChain(scope);
  const node = await filled(scope, system);
  const tab = await (await chromium(scope))(system);
  const samples = { put: [], certified: [], nodePut: [], get: [] };
  return { name: basename(resolve(checkout)), system, node, tab, samples, rates: [] };
}

async function turn({ system, node, tab }) {
  const { put, certified } = await tab("run", { seconds: SECONDS });
  const { put: nodePut, perSecond } = await node("run", { seconds: 3 * SECONDS });
  await system.settle();
  const { get } = await node("run", { batch: 0, gets: 100, seconds: SECONDS / 2 });
  return { times: { put, certified, nodePut, get }, perSecond };
}

async function bytesPerPut({ system, node }) {
  const total = () => system.stack.relays.edges.bytes.up + system.stack.relays.edges.bytes.down;
  const before = total();
  await node("run", { rounds: PUTS / 100 });
  await system.settle();
  return (total() - before) / PUTS;
}

try {
  const all = [];
  for (const checkout of [root, ...process.argv.slice(2)]) all.push(await start(checkout));
  // The first turn warms up.
  for (let number = 0; number <= TURNS; number++) {
    for (const it of all) {
      const { times, perSecond } = await turn(it);
      if (number === 0) continue;
      for (const [name, values] of Object.entries(times)) it.samples[name].push(...values);
      it.rates.push(perSecond);
    }
  }
  const rows = [];
  for (const it of all) {
    const later = median(it.samples.certified) - median(all[0].samples.certified);
    rows.push([
      it.name,
      ...Object.values(it.samples).map((ms) => spread(ms)),
      figure(later),
      figure(sum(it.rates) / TURNS),
      figure(await bytesPerPut(it)),
    ]);
  }
  const times = ["Phase I from Chromium", "Phase II", "Phase I from Node", "A get", "Phase II, against the first"];
  console.log(
    markdown({
      columns: ["Checkout", ...times.map((it) => `${it}, ms`), "Puts/s from Node", "Cloud's bytes for a put"],
      rows,
    }),
  );
} finally {
  for (const end of endings) await end();
}
