// The package's command line, as a process.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { root } from "../../scripts/setup/shell.mjs";

export const CLI = join(root, "dist/node/cli.js");

export const environmentOf = ({ cloud, cloudKey, token }) => ({
  WEDGE_CLOUD: cloud,
  WEDGE_CLOUD_KEY: cloudKey,
  WEDGE_TOKEN: token,
});

export async function wedgechain(args, { input = "", env = {}, cwd } = {}) {
  const child = spawn(process.execPath, [CLI, ...args], { env, cwd, timeout: 120_000 });
  child.stdin.on("error", () => {}).end(input);
  const [bytes, errors, [code]] = await Promise.all([buffer(child.stdout), buffer(child.stderr), once(child, "close")]);
  return { code, bytes, out: String(bytes), errors: String(errors) };
}
