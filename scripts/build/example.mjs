import { join } from "node:path";
import { installPackages } from "../setup/packages.mjs";
import { root, run } from "../setup/shell.mjs";
import { PARTITION } from "../stack/stack.mjs";

export const exampleFolder = join(root, "examples/parcels");

/** Builds the example for a running stack, and gives its backend's environment. @param {import("../stack/stack.mjs").Stack} stack */
export async function buildExample(stack) {
  const { cloud, cloudKey } = stack.connection;
  const { token } = await stack.operate("token", "create", PARTITION, "--role", "issuer");
  const env = { WEDGE_CLOUD: cloud, WEDGE_CLOUD_KEY: cloudKey, WEDGE_ISSUER_TOKEN: String(token) };
  installPackages(exampleFolder);
  run(join(exampleFolder, "node_modules/.bin/vite"), ["build", "--logLevel=warn"], { cwd: exampleFolder, env });
  return env;
}
