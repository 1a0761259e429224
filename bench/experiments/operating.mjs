// How long a failover takes, and how many partitions one cloud process and one PostgreSQL carry.
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { connect } from "../../dist/node/index.js";
import { residentMegabytes } from "../../tests/rig/memory.mjs";
import { runPostgres } from "../../tests/rig/postgres.mjs";
import { defer, until } from "../../tests/rig/stack.mjs";
import { figure, spread, sum } from "../figures.mjs";
import { wedgeChain } from "../systems.mjs";
import { processorMs } from "../usage.mjs";

export async function failover(run) {
  const { stack } = await wedgeChain(run.scope);
  await stack.startStandby();
  const db = await connect(stack.connection);
  defer(run.scope, () => db.close());
  const seconds = {};
  for (const [name, signal] of [
    ["edge", "SIGKILL"],
    ["standby", "SIGSTOP"],
  ]) {
    const server = stack.edges.get(name);
    await (await db.put("k", "v")).certified();
    const started = performance.now();
    server.process.kill(signal);
    await db.put("k", "v");
    seconds[signal] = (performance.now() - started) / 1000;
    await server.stop("SIGKILL");
    await server.start();
    await until("the standby", async () => (await stack.status()).standby);
  }
  const row = [seconds.SIGKILL, seconds.SIGSTOP].map(figure);
  run.table("failover", ["Seconds until a put resolves, after `kill -9`", "After the edge freezes"], [row]);
  run.target(21, "Writes resume after `kill -9` of the edge", `${row[0]} s`, ["15 s", seconds.SIGKILL <= 15]);
}

/** With all of its backends. */
function postgresMs({ process: { pid } }) {
  const children = readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").match(/\d+/g);
  return sum([pid, ...children].map((it) => processorMs({ process: { pid: it } })));
}

/** Each partition has an edge process of its own, on this same machine. */
export async function partitions(run) {
  const database = await runPostgres(run.scope);
  const { stack } = await wedgeChain(run.scope, { database: database.url, direct: true });
  const names = Array.from({ length: run.quick ? 50 : 1000 }, (_, at) => (at === 0 ? "main" : `p${at}`));
  const waiting = names.slice(1);
  const create = async () => {
    for (let name; (name = waiting.pop());) {
      await stack.operate("partition", "create", name);
      await stack.startEdge(`edge-${name}`, { partition: name });
    }
  };
  await Promise.all([create(), create(), create()]);
  await until("every term", async () => (await stack.operate("status")).every((it) => it.state === "serving"));
  const clientOf = async (name) => {
    const { token } = await stack.operate("token", "create", name);
    return connect({ ...stack.connection, token });
  };
  async function measure(work) {
    const transactions = () => database.sql("SELECT pg_snapshot_xmax(pg_current_snapshot())");
    const read = async () => [processorMs(stack.cloud), postgresMs(database), Number(await transactions())];
    const [before, started] = [await read(), performance.now()];
    await work();
    const seconds = (performance.now() - started) / 1000;
    return (await read()).map((value, at) => (value - before[at]) / seconds);
  }

  const idle = await measure(() => sleep(1000 * run.seconds(20)));
  const ages = [];
  for (const name of names) {
    const db = await clientOf(name);
    ages.push((await db.get("k")).ageMs);
    await db.close();
  }
  const rows = [[`${names.length} idle`, ...idle.map(figure), `age of a read ${spread(ages)}`]];
  const memory = residentMegabytes(stack.cloud);

  for (const name of names.slice(50)) await stack.edges.get(`edge-${name}`).stop("SIGKILL");
  for (const count of [10, 25, 50]) {
    const clients = await Promise.all(names.slice(0, count).map(clientOf));
    const lags = [];
    const write = async (db) => {
      const end = performance.now() + 1000 * run.seconds(10);
      for (let next = performance.now() + 100 * Math.random(); next < end; next += 100) {
        await sleep(Math.max(0, next - performance.now()));
        const started = performance.now();
        await (await db.put(`k${lags.length}`, "v")).certified();
        lags.push(performance.now() - started);
      }
    };
    const busy = await measure(() => Promise.all(clients.map(write)));
    rows.push([`${count} of them busy`, ...busy.map(figure), `Phase II ${spread(lags)}`]);
    await Promise.all(clients.map((db) => db.close()));
  }
  run.table(
    "partitions",
    [
      "Partitions",
      "The cloud's processor, ms a second",
      "PostgreSQL's",
      "Transactions that write, a second",
      "Latency, ms",
    ],
    rows,
  );
  const each = idle[0] / names.length;
  run.target(22, "The cloud's processor for an idle partition, each second", `${figure(each)} ms`, [
    "0.5 ms",
    each <= 0.5,
  ]);
  const oldest = Math.max(...ages);
  run.target(
    23,
    `The oldest read of ${names.length} idle partitions`,
    `${figure(oldest)} ms; the cloud has ${figure(memory)} MB`,
    ["5,000 ms", oldest <= 5000],
  );
}
