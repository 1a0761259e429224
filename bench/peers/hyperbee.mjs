// Hyperbee has no server: its one writer appends in its own process. A reader holds only the
// writer's public key, and fetches and verifies what it needs over a loopback socket.
import { once } from "node:events";
import { mkdtempSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import Hyperbee from "hyperbee";
import Hypercore from "hypercore";
import { scratch } from "../../tests/rig/stack.mjs";

export const start = (scope) => ({ name: "Hyperbee", peer: "hyperbee", connection: scratch(scope) });

function replicate(core, socket, isInitiator) {
  const stream = core.replicate(isInitiator);
  for (const end of [socket, stream]) end.on("error", () => {});
  socket.pipe(stream).pipe(socket);
}

export function opener(folder) {
  let writer, server;
  return async ({ reader } = {}) => {
    const core = new Hypercore(mkdtempSync(join(folder, "core-")), reader ? writer.key : undefined);
    await core.ready();
    if (reader) {
      replicate(core, connect({ port: server.address().port, host: "127.0.0.1", noDelay: true }), true);
      if (core.peers.length === 0) await once(core, "peer-add");
      await core.update({ wait: true });
    } else {
      [writer, server] = [core, createServer({ noDelay: true }, (socket) => replicate(core, socket, false))];
      await once(server.listen(0, "127.0.0.1"), "listening");
    }
    const bee = new Hyperbee(core, { keyEncoding: "utf-8", valueEncoding: "binary" });
    return {
      async batch(puts) {
        const batch = bee.batch();
        for (const { key, value } of puts) await batch.put(key, value);
        await batch.flush();
      },
      get: (key) => bee.get(key),
      close: () => bee.close(),
    };
  };
}
