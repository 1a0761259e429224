// WedgeChain and the paper's two baselines. All three are built from the same storage, signatures
// and client, so that they differ only in where the data goes and what a write waits for.
import { defer, scratch, until } from "../tests/rig/stack.mjs";
import { Relay } from "../scripts/stack/relay.mjs";
import { Stack } from "../scripts/stack/stack.mjs";
import { inNode } from "./clients.mjs";

export const RTT_MS = 61;

export async function relayTo(scope, port) {
  const relay = await new Relay(port).listen();
  defer(scope, () => relay.close());
  return relay;
}

async function startStack(scope, options) {
  const stack = new Stack({ data: scratch(scope), rttMs: RTT_MS, ...options });
  defer(scope, () => stack.stop("SIGKILL"));
  return stack.start();
}

const systemOf = (name, stack, place, defaults) => ({
  name,
  stack,
  /** Takes the client's round trips to the cloud and to the edge, which lies between the two. */
  place,
  defaults,
  connection: stack.connection,
  settle: () => until("every merge", async () => (await stack.edge.metrics()).backlog_blocks === 0, 600_000),
});

/** Clients reach the edge directly, unless it is `movable`. */
export async function wedgeChain(scope, { movable = false, ...options } = {}) {
  let toEdge;
  const edgeAddress = movable ? async (port) => (toEdge = await relayTo(scope, port)).url : undefined;
  const stack = await startStack(scope, { edgeAddress, ...options });
  const place = (cloudMs, edgeMs = 0) => {
    [stack.relays.clients.rttMs, stack.relays.edges.rttMs] = [cloudMs, cloudMs - edgeMs];
    if (toEdge) toEdge.rttMs = edgeMs;
  };
  return { ...systemOf("WedgeChain", stack, place), edgeRelay: toEdge };
}

/** The store is in the cloud. It is trusted, so a write is done once it is on the store's disk. */
export async function cloudOnly(scope) {
  let toStore;
  const stack = await startStack(scope, {
    direct: true,
    edgeAddress: async (port) => (toStore = await relayTo(scope, port)).url,
  });
  toStore.rttMs = RTT_MS;
  return systemOf("Cloud-only", stack, (cloudMs) => (toStore.rttMs = cloudMs));
}

/**
 * The edge answers reads with proofs, but a write waits until its whole block has gone to the cloud,
 * and has been audited, stored and certified there. The cloud's copy is a standby that stands beside it.
 */
export async function edgeBaseline(scope) {
  let door, fromCloud, fromClients;
  const edgeAddress = async (port) => {
    if (door) return `ws://127.0.0.1:${port}`;
    [fromCloud, fromClients] = [await relayTo(scope, port), await relayTo(scope, port)];
    return (door = await relayTo(scope, fromCloud.port)).url;
  };
  const stack = await startStack(scope, { edgeAddress });
  await stack.startEdge("replica", { standby: true, flags: ["--cloud", `ws://127.0.0.1:${stack.cloud.port}`] });
  await until("the replica", async () => (await stack.status()).standby && (await stack.edge.metrics()).clients === 1);
  // The edge has one address. The replica has connected the far way, and clients get the near one.
  door.targetPort = fromClients.port;
  defer(scope, async () => {
    const replica = await stack.edges.get("replica").metrics();
    if (fromCloud.bytes.down < 0.9 * replica.log_bytes) throw new Error("the replica did not get its blocks from afar");
  });
  const place = (cloudMs, edgeMs = 0) => {
    [stack.relays.clients.rttMs, fromClients.rttMs] = [cloudMs, edgeMs];
    stack.relays.edges.rttMs = fromCloud.rttMs = cloudMs - edgeMs;
  };
  place(RTT_MS);
  return systemOf("Edge-baseline", stack, place, { waitForCloud: true });
}

/** Fills a system, and gives a client of it. */
export async function filled(scope, system, options) {
  const client = await inNode(scope, system);
  system.place(0);
  await client("fill", options);
  system.place(RTT_MS);
  return client;
}
