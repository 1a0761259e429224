import assert from "node:assert/strict";
import { dirname } from "node:path";
import { test } from "node:test";
import { transform } from "esbuild";
import { program } from "../../scripts/build/servers.mjs";
import { pathWith, root } from "../../scripts/setup/shell.mjs";
import { CLI, environmentOf } from "../rig/cli.mjs";
import { GREETINGS, examplesIn, execute, followGuide } from "../rig/manual.mjs";
import { serveSite } from "../rig/site.mjs";
import { defer, scratch, startStack } from "../rig/stack.mjs";

const TOPICS = [
  "guide",
  "sdk",
  "users",
  "transactions",
  "history",
  "offline",
  "receipts",
  "retention",
  "encryption",
  "platforms",
];

// A comment after `console.log` is what that line prints.
for (const page of ["README.md", ...TOPICS.map((topic) => `docs/${topic}.md`)]) {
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

test("the example of docs/react.md renders", async (t) => {
  const { connection } = await startStack(t);
  const { code } = await transform(examplesIn("docs/react.md", "jsx")[0], { loader: "jsx", jsx: "automatic" });
  const script = `const { cloud, cloudKey, token } = ${JSON.stringify(connection)}; ${code}
    console.log((await import("react-dom/server")).renderToString(app)); await client.close();`;
  const { stdout } = await execute(process.execPath, ["--input-type=module", "-e", script], { cwd: root });
  assert.equal(stdout, "<p>Loading…</p>\n");
});

test("the commands of docs/cli.md run", async (t) => {
  const env = { ...process.env, ...environmentOf((await startStack(t)).connection), NODE: process.execPath, CLI };
  const script = ['wedgechain() { "$NODE" "$CLI" "$@"; }', ...examplesIn("docs/cli.md", "sh")].join("\n");
  const { stdout } = await execute("bash", ["-euo", "pipefail", "-c", script], { cwd: scratch(t), env });
  assert.match(stdout, /Valid.*“road\/1” was “closed”.*2 rows certified.*2 rows certified/s);
});

test(
  "the operations guide brings up a cloud, an edge, a standby and a client over TLS, and the runbook goes on",
  { timeout: 300_000 },
  async (t) => {
    const env = { PATH: pathWith(dirname(program("wedge-cloud"))), CHECKOUT: root };
    const printed = await followGuide(t, env, 'mkdir node_modules; ln -s "$CHECKOUT" node_modules/wedgechain');
    assert.deepEqual(printed.match(/^hello.*/gm), GREETINGS);
  },
);
