// Starts clients. Each is a function from a task of `Workload`, and its options, to the result.
import { fork } from "node:child_process";
import { once } from "node:events";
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

/** It has a process of its own, and the package of the system's `checkout`. */
export async function inNode(scope, { peer, connection, defaults, checkout }) {
  const settings = JSON.stringify({ peer, connection, checkout });
  const child = fork(new URL("worker.mjs", import.meta.url), [settings], { serialization: "advanced" });
  defer(scope, () => child.kill("SIGKILL"));
  const client = async (task, options) => {
    child.send([task, { ...defaults, ...options }]);
    const [{ result, error }] = await once(child, "message");
    if (error) throw new Error(`the task ${task} failed: ${error}`);
    return result;
  };
  await client("start");
  return client;
}

/** Gives a function that starts a client in a new tab. */
export async function chromium(scope) {
  // The driver would otherwise be sent a copy of every WebSocket message.
  const launching = launch("chromium", [], { networkEnabled: false });
  const [browser, site] = await Promise.all([launching, serveSite({ "/": ISOLATED })]);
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
