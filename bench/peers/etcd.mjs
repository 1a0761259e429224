// One etcd node with its default, durable commits, over gRPC. A batch is one transaction.
import { spawn } from "node:child_process";
import { on, once } from "node:events";
import { Etcd3 } from "etcd3";
import { etcd } from "../../scripts/setup/programs.mjs";
import { totalsOf } from "../../tests/rig/invoices.mjs";
import { defer, freePort, scratch, until } from "../../tests/rig/stack.mjs";

export async function start(scope) {
  const [url, peerUrl] = [`http://127.0.0.1:${await freePort()}`, `http://127.0.0.1:${await freePort()}`];
  const flags = {
    "max-txn-ops": 10_000,
    "data-dir": scratch(scope),
    "listen-client-urls": url,
    "advertise-client-urls": url,
    "listen-peer-urls": peerUrl,
    "initial-advertise-peer-urls": peerUrl,
    "initial-cluster": `default=${peerUrl}`,
  };
  const server = spawn(
    etcd(),
    Object.entries(flags).map(([name, value]) => `--${name}=${value}`),
    { stdio: "ignore" },
  );
  defer(scope, () => server.kill("SIGKILL") && once(server, "close"));
  await until("etcd", () =>
    fetch(`${url}/health`).then(
      (response) => response.ok,
      () => false,
    ),
  );
  return { name: "etcd", peer: "etcd", connection: url, process: server };
}

export const opener = (url) => async () => {
  const client = new Etcd3({ hosts: url, grpcOptions: { "grpc.enable_http_proxy": 0 } });
  // It connects lazily, and connecting is not what is timed.
  await client.get("connect");
  return {
    async batch(puts) {
      await client.kv.txn({
        success: puts.map(({ key, value }) => ({ request_put: { key: Buffer.from(key), value: Buffer.from(value) } })),
      });
    },
    get: async (key) => ({ value: await client.get(key).buffer() }),
    put: (key, value) => client.put(key).value(Buffer.from(value)).exec(),
    async *watch({ prefix, onCaughtUp }) {
      const watcher = await client.watch().prefix(prefix).create();
      const changes = on(watcher, "put");
      onCaughtUp();
      for await (const [{ value }] of changes) yield { value };
    },
    async *scan({ gte, lt }) {
      yield* (await client.kv.range({ key: Buffer.from(gte), range_end: Buffer.from(lt) })).kvs;
    },
    /** A transaction that fails brings the fresh values along, as etcd's own recipes do. */
    async book({ lines }) {
      const added = [...totalsOf(lines)].map(([key, quantity]) => ({ key: Buffer.from(key), quantity }));
      const reads = added.map(({ key }) => ({ request_range: { key } }));
      let reply = await client.kv.txn({ success: reads });
      for (let attempts = 1; ; attempts++) {
        const found = reply.responses.map((it) => it.response_range.kvs[0]);
        reply = await client.kv.txn({
          compare: added.map(({ key }, at) => ({
            key,
            target: "Mod",
            result: "Equal",
            mod_revision: found[at]?.mod_revision ?? 0,
          })),
          success: added.map(({ key, quantity }, at) => ({
            request_put: { key, value: Buffer.from(String(Number(found[at]?.value ?? 0) + quantity)) },
          })),
          failure: reads,
        });
        if (reply.succeeded) return { attempts };
      }
    },
    close: () => client.close(),
  };
};
