// What scenarios are written with. It runs unchanged in Node and in browsers.

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
export const text = (bytes) => bytes && new TextDecoder().decode(bytes);
export const range = (count) => Array.from({ length: count }, (_, at) => at);

/** They do not compress, as a photo does not. */
export function randomBytes(length) {
  const bytes = new Uint8Array(length);
  for (let at = 0; at < length; at += 65_536) crypto.getRandomValues(bytes.subarray(at, at + 65_536));
  return bytes;
}

/** Gives a scenario the options for its servers. */
export const on = (servers, scenario) => Object.assign(scenario, { servers });

const show = (value) =>
  JSON.stringify(value, (_, it) => (it === undefined ? "(undefined)" : it instanceof Uint8Array ? [...it] : it));

export function equal(actual, expected) {
  if (show(actual) !== show(expected))
    throw new Error(`expected ${show(expected)?.slice(0, 500)}, got ${show(actual)?.slice(0, 500)}`);
}

export function ok(holds, what) {
  if (!holds) throw new Error(`expected that ${what}`);
}

/** Gives the `WedgeError`, which must have one of these codes. */
export async function fails(promise, ...codes) {
  const error = await promise.then(
    () => undefined,
    (thrown) => thrown,
  );
  ok(
    error?.name === "WedgeError" && codes.includes(error.code),
    `it fails with ${codes}, not with: ${error?.code} ${error}`,
  );
  return error;
}

export async function until(what, check) {
  for (let tries = 0; tries < 2400; tries++) {
    const found = await check();
    if (found) return found;
    await sleep(25);
  }
  throw new Error(`timed out waiting for ${what}`);
}

export async function take(iterable, count = Infinity) {
  const items = [];
  for await (const item of iterable) if (items.push(item) >= count) break;
  return items;
}

/** Every entry in the log, as text. */
export async function wholeLog(db) {
  const entries = [];
  for (let number = 0, block; (block = await db.read(number)); number++)
    entries.push(...block.entries.map((it) => text(it.value)));
  return entries;
}

/** Each client that `connect` gives has `disputes` and `verdicts`, and is closed at the end. */
export async function play(scenario, sdk, connection, rig) {
  const clients = [];
  const connect = async (options) => {
    const db = await sdk.connect({ ...connection, storage: sdk.memoryStorage(), ...options });
    clients.push(Object.assign(db, { disputes: [], verdicts: [] }));
    db.on("dispute", (dispute) => db.disputes.push(dispute));
    db.on("verdict", (verdict) => db.verdicts.push(verdict));
    return db;
  };
  try {
    await scenario({ sdk, connection, connect, rig });
  } finally {
    await Promise.all(clients.map((db) => db.close()));
  }
}

export const state = (db, wanted) => until(`the state ${wanted}`, () => db.status.state === wanted);
export const verdict = (db, outcome) =>
  until(`the verdict ${outcome}`, () => db.verdicts.find((it) => it.outcome === outcome));
