// Installs what is committed, from a local git URL.
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
import { pathWith, root } from "../../scripts/setup/shell.mjs";
import { GREETINGS, followGuide } from "../rig/manual.mjs";
import { importAndRequire, install, pack } from "../rig/package.mjs";
import { scratch, startStack } from "../rig/stack.mjs";

const repository = pathToFileURL(root).href.replace(/\/$/, "");

test("the npm package installs from a git URL", async (t) => {
  const app = scratch(t);
  await install(app, `git+${repository}`);
  const { connection } = await startStack(t);
  assert.deepEqual(await importAndRequire(process.execPath, app, connection), ["verified 2", "verified 2"]);
});

test("the operations guide works from its first command, outside the checkout", async (t) => {
  const home = scratch(t);
  const cargo = { CARGO_INSTALL_ROOT: home, CARGO_TARGET_DIR: join(home, "target"), PATH: pathWith(join(home, "bin")) };
  const printed = await followGuide(t, { ...cargo, REPOSITORY: repository, TARBALL: await pack(home) });
  assert.deepEqual(printed.match(/^hello.*/gm), GREETINGS);
});
