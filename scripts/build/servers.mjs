import { join } from "node:path";
import { root, run } from "../setup/shell.mjs";

const target = join(root, "target");
export const cargoEnvironment = { CARGO_TARGET_DIR: target };

/** `npm test` sets this to "dev" unless it is set, since that builds much sooner. */
export const profile = () => process.env.WEDGE_PROFILE ?? "release";

/** The path of a native program that the workspace builds. @param {string} name */
export const program = (name) => join(target, profile() === "dev" ? "debug" : profile(), name);

/** The whole workspace, so that every use of a profile shares one build. */
export function buildServers() {
  run("cargo", ["build", "--profile", profile(), "--locked", "--workspace", "--bins"], { env: cargoEnvironment });
}
