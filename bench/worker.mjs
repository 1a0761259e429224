// A process for clients, so that they delay neither the relays nor other clients.
import { join } from "node:path";
import { root } from "../scripts/setup/shell.mjs";
import { Apps } from "./apps.mjs";
import { Watchers } from "./watchers.mjs";
import { Workload } from "./workload.mjs";

const { peer, connection, checkout = root } = JSON.parse(process.argv[2]);
const tasks = (async () => {
  const sdk = await import(join(checkout, "dist/node/index.js"));
  const open = peer ? (await import(`./peers/${peer}.mjs`)).opener(connection) : () => sdk.connect(connection);
  return { open, owners: [new Workload(open, sdk)] };
})();

process.on("disconnect", () => process.exit());
process.on("message", async ([task, options]) => {
  const { open, owners } = await tasks;
  const [{ store }] = owners;
  if (store && owners.length === 1) owners.push(new Watchers(open, store), new Apps(open, store));
  try {
    process.send({ result: await owners.find((owner) => task in owner)[task](options) });
  } catch (error) {
    process.send({ error: error.stack });
  }
});
