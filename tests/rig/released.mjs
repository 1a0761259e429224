// The npm package of each release, from a folder beside the checkout.
import { execFileSync } from "node:child_process";
import { existsSync, readdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { root } from "../../scripts/setup/shell.mjs";
import { scratch } from "./stack.mjs";

/** It knows only rules 1, and has no cache. */
const FIRST_RELEASE = "2d757c0";
const folder = join(root, "../shared/released");
const found = existsSync(folder) ? readdirSync(folder).filter((name) => name.endsWith(".tgz")) : [];

/** With `skip`, which says why, if there are none. */
export const RELEASES =
  found.length > 0
    ? found.map((name) => ({ name, skip: false, isFirst: name.includes(FIRST_RELEASE) }))
    : [{ name: "of a release", skip: "no released package is beside the checkout" }];

/** What its default and `file-storage` entries export in Node. */
export async function loadRelease(t, name) {
  const unpacked = scratch(t);
  execFileSync("tar", ["-xzf", join(folder, name), "-C", unpacked, "--strip-components=1"]);
  symlinkSync(join(root, "node_modules"), join(unpacked, "node_modules"));
  const load = (entry) => import(pathToFileURL(join(unpacked, "dist/node", entry)).href);
  return { ...(await load("index.js")), ...(await load("file-storage.js")) };
}
