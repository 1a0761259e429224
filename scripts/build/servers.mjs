import { join } from "node:path";
import { root, run } from "../setup/shell.mjs";

const target = join(root, "target");
export const cargoEnvironment = { CARGO_TARGET_DIR: target };

/** The path of a native program that the workspace builds. @param {string} name */
export const program = (name) => join(target, "release", name);

/** The whole workspace, so that the demo, the tests and the benchmark share one build. */
export function buildServers() {
  run("cargo", ["build", "--release", "--locked", "--workspace", "--bins"], { env: cargoEnvironment });
}
