import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { nginx } from "../../scripts/setup/programs.mjs";
import { examplesIn } from "../rig/manual.mjs";
import { defer, freePort, scratch, startStack, until } from "../rig/stack.mjs";

test("both servers work behind nginx, under the operations guide's paths", async (t) => {
  const [folder, port] = [scratch(t), await freePort()];
  const stack = await startStack(t, { edgeAddress: async () => `ws://127.0.0.1:${port}/edge` });
  const locations = examplesIn("docs/operations.md", "nginx")[0].replace(
    /:740([01])/g,
    (_, isEdge) => `:${(isEdge === "1" ? stack.edge : stack.cloud).port}`,
  );
  const paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    .map((name) => `${name}_temp_path ${name};`)
    .join("");
  const settings = `daemon off; pid pid; events {} http { access_log off; ${paths} server { listen 127.0.0.1:${port}; ${locations} } }`;
  writeFileSync(join(folder, "nginx.conf"), settings);
  const proxy = spawn(nginx(), ["-p", folder, "-c", "nginx.conf", "-e", "stderr"], { stdio: "inherit" });
  defer(t, () => proxy.kill() && once(proxy, "close"));
  await until("nginx", () =>
    fetch(`http://127.0.0.1:${port}/edge/readyz`).then(
      (it) => it.ok,
      () => false,
    ),
  );
  const db = await stack.connect({ cloud: `ws://127.0.0.1:${port}/cloud` });
  await (await db.put("k", Buffer.alloc(1 << 20))).certified();
  assert.equal((await db.get("k")).value.length, 1 << 20);
});
