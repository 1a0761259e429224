// Reads under full write load and without the cloud, and how long a lie lasts.
import { inNode } from "../clients.mjs";
import { figure, median, spread } from "../figures.mjs";
import { filled, wedgeChain } from "../systems.mjs";

/** Its outage is light work, and goes on beside the other experiments. It is measured after them. */
export async function reads(run) {
  const system = await wedgeChain(run.wholeScope);
  const [writer, reader] = [await filled(run.wholeScope, system), await inNode(run.wholeScope, system)];
  const rows = [];
  const note = async (when, { get, proofBytes }) => {
    rows.push([when, spread(get), spread(proofBytes, 0.001), (await system.stack.edge.metrics()).backlog_blocks]);
    return median(proofBytes) / 1000;
  };
  const read = async (when, options) =>
    note(when, await reader("run", { batch: 0, gets: 1, seconds: run.seconds(5), ...options }));
  await system.settle();
  await read("At rest");
  const [, size] = await Promise.all([writer("run", { seconds: run.seconds(6) }), read("Under full write load")]);
  run.target(
    30,
    "A get's proof under full write load",
    `${figure(size)} KB`,
    ["12 KB", size <= 12],
    ["3 KB", size <= 3],
  );
  await note("By the writer, after each of its batches", await writer("run", { gets: 1, seconds: run.seconds(5) }));
  await system.settle();
  system.stack.cutCloud(true);
  const seconds = run.quick ? 3 : 600;
  const outage = writer("run", { seconds, pauseMs: 500, cloudAway: true });
  run.finally(async () => {
    await outage;
    await read(`After ${seconds} s of two batches a second, without the cloud`, { cloudAway: true });
    run.table("reads", ["A get from Node", "Latency, ms", "Proof, KB", "Blocks in level 0"], rows);
  });
}

export async function verdicts(run) {
  const samples = [];
  while (samples.length < (run.quick ? 2 : 15)) {
    const time = async (scope) =>
      (await inNode(scope, await wedgeChain(scope, { lie: "tamper-value" })))("timeVerdict");
    samples.push(await run.scope.within(time));
  }
  run.table("verdicts", ["Lie", "From the get to the conviction, ms"], [["tamper-value", spread(samples)]]);
}
