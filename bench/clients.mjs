// Starts clients. Each is a function from a task of `Workload`, and its options, to the result.
import { once } from "node:events";
import { Worker } from "node:worker_threads";
import { launch } from "../tests/rig/browser.mjs";
import { serveSite } from "../tests/rig/site.mjs";
import { defer } from "../tests/rig/stack.mjs";

/** Only an isolated page gets a clock that is finer than 0.1 ms. */
const ISOLATED = {
  body: "<!doctype html><title>Benchmark</title>",
  headers: {
    "content-type": "text/html",
    "cross-origin-opener-policy": "same-origin",
    "cross-origin-embedder-policy": "require-corp",
  },
};

export async function inNode(scope, { peer, connection, defaults }) {
  // Hypercore closes its files natively, which Node's tracking would warn of.
  const settings = { workerData: { peer, connection }, trackUnmanagedFds: false };
  const worker = new Worker(new URL("worker.mjs", import.meta.url), settings);
  defer(scope, () => worker.terminate());
  const client = async (task, options) => {
    worker.postMessage([task, { ...defaults, ...options }]);
    return (await once(worker, "message"))[0];
  };
  await client("start");
  return client;
}

/** Gives a function that starts a client in a new tab. */
export async function chromium(scope) {
  const [browser, site] = await Promise.all([launch(), serveSite({ "/": ISOLATED })]);
  defer(scope, () => Promise.all([browser.close(), site.close()]));
  return async ({ connection, defaults }, { indexedDb = false } = {}) => {
    const page = await browser.open(site.url);
    await page.evaluate(startInPage, connection, indexedDb);
    return async (task, options) => {
      await page.bringToFront();
      return page.evaluate((name, it) => globalThis.workload[name](it), task, { ...defaults, ...options });
    };
  };
}

async function startInPage(connection, indexedDb) {
  const [sdk, { Workload }] = await Promise.all([import("/dist/index.js"), import("/bench/workload.mjs")]);
  globalThis.workload = new Workload(
    () => sdk.connect({ ...connection, storage: indexedDb ? undefined : sdk.memoryStorage() }),
    sdk,
  );
  await globalThis.workload.start();
}
