// One client, on a thread of its own, so that it delays neither the relays nor other clients.
import { parentPort, workerData } from "node:worker_threads";
import * as sdk from "../dist/node/index.js";
import { Watchers } from "./watchers.mjs";
import { Workload } from "./workload.mjs";

const { peer, connection } = workerData;
const open = peer ? (await import(`./peers/${peer}.mjs`)).opener(connection) : () => sdk.connect(connection);
const workload = new Workload(open, sdk);
let watchers;
parentPort.on("message", async ([task, options]) => {
  const owner = task in workload ? workload : (watchers ??= new Watchers(open, workload.store));
  parentPort.postMessage(await owner[task](options));
});
