// Installs a folder's npm dependencies, when its lock file has changed.
import { createHash } from "node:crypto";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { root, run } from "./shell.mjs";

export function installPackages(folder = root) {
  const stamp = join(folder, "node_modules/.installed");
  const wanted = createHash("sha256")
    .update(readFileSync(join(folder, "package-lock.json")))
    .digest("hex");
  if (existsSync(stamp) && readFileSync(stamp, "utf8") === wanted) return;
  // Within `npm install`, as from a git URL, npm has installed them, and is using them.
  // That hook is not `prepare`, which npm would warn of wherever the tarball is installed.
  if (process.env.npm_lifecycle_event === "postprepare" && existsSync(join(folder, "node_modules/esbuild"))) return;
  run("npm", ["ci", "--ignore-scripts", "--include=dev", "--no-audit", "--no-fund", "--loglevel=error"], {
    cwd: folder,
  });
  writeFileSync(stamp, wanted);
}

/** A program that an npm dependency provides. @param {string} name */
export const bin = (name) => join(root, "node_modules/.bin", name);
