import { join } from "node:path";
import { root, run } from "../setup/shell.mjs";

const target = join(root, "target");
export const cargoEnvironment = { CARGO_TARGET_DIR: target };

/** `npm test` sets this to "dev" unless it is set, since that builds much sooner. */
export const profile = () => process.env.WEDGE_PROFILE ?? "release";

/** The path of a native program that the workspace builds. @param {string} name */
export const program = (name) => join(target, profile() === "dev" ? "debug" : profile(), name);

/** Naming the whole workspace gives every use of a profile the same features, and so one build of what they share. */
export function buildServers() {
  const programs = ["wedge-cloud", "wedge-edge", "wedge-rogue"].map((name) => `--bin=${name}`);
  run("cargo", ["build", "--profile", profile(), "--locked", "--workspace", ...programs], { env: cargoEnvironment });
}
