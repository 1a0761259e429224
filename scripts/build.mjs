// Usage: node scripts/build.mjs [package] [servers]     Without arguments, builds both.
import { buildPackage } from "./build/package.mjs";
import { buildServers } from "./build/servers.mjs";
import { installPackages } from "./setup/packages.mjs";

const wanted = (/** @type {string} */ part) => process.argv.length === 2 || process.argv.includes(part);
if (wanted("package")) {
  installPackages();
  await buildPackage();
}
if (wanted("servers")) buildServers();
