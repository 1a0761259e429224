import assert from "node:assert/strict";
import { dirname } from "node:path";
import { test } from "node:test";
import { program } from "../../scripts/build/servers.mjs";
import { pathWith, root } from "../../scripts/setup/shell.mjs";
import { examplesIn, execute, followGuide } from "../rig/manual.mjs";
import { serveSite } from "../rig/site.mjs";
import { defer, scratch, startStack } from "../rig/stack.mjs";

// A comment after `console.log` is what that line prints.
for (const page of ["README.md", "docs/sdk.md", "docs/transactions.md", "docs/history.md"]) {
  test(`the examples of ${page} run, and print what they say`, async (t) => {
    const stack = await startStack(t);
    const site = await serveSite({ "/connection.json": { body: JSON.stringify(stack.connection) } });
    defer(t, site.close);
    const given = {
      ...stack.connection,
      cloudHttp: stack.connection.cloud.replace("ws", "http"),
      issuerToken: (await stack.operate("token", "create", "main", "--role", "issuer")).token,
      wasmUrl: `${site.url}/dist/wedgechain.wasm`,
      folder: scratch(t),
    };
    const prelude = `Object.assign(globalThis, ${JSON.stringify(given)});
      globalThis.db = await (await import("wedgechain")).connect({ cloud, cloudKey, token });`;
    const examples = examplesIn(page, "js");
    assert.ok(examples.length > 0);
    for (const example of examples) {
      const script = `${prelude}\n${example.replace("http://127.0.0.1:8080", site.url)}\nawait globalThis.db.close();`;
      const { stdout } = await execute(process.execPath, ["--input-type=module", "-e", script], {
        cwd: root,
        timeout: 60_000,
      });
      assert.equal(
        stdout,
        Array.from(example.matchAll(/console\.log.*; \/\/ (.*)/g), (it) => `${it[1]}\n`).join(""),
        example,
      );
    }
  });
}

test(
  "the operations guide brings up a cloud, an edge, a standby and a client over TLS",
  { timeout: 300_000 },
  async (t) => {
    const env = { PATH: pathWith(dirname(program("wedge-cloud"))), CHECKOUT: root };
    const printed = await followGuide(t, env, 'mkdir node_modules; ln -s "$CHECKOUT" node_modules/wedgechain');
    assert.deepEqual(
      printed.match(/^hello.*/gm),
      [1, 2, 3, 3].map((term) => `hello from term ${term}`),
    );
  },
);
