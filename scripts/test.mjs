// Usage: npm test [-- STEP...]     Without arguments, runs every step.
import { mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { buildDemo } from "./build/demo.mjs";
import { buildPackage } from "./build/package.mjs";
import { buildServers, cargoEnvironment } from "./build/servers.mjs";
import { bin, installPackages } from "./setup/packages.mjs";
import { browserEnvironment, chromedriver, chromium, chromiumFlags, firefox, postgres } from "./setup/programs.mjs";
import { root, run } from "./setup/shell.mjs";
import { TARGET, cargoTool, wasmEnvironment, wasmTargetFolder } from "./setup/wasm.mjs";

const DENY = ["--", "-D", "warnings"];
const native = { env: cargoEnvironment, stdout: true };

/** @type {Record<string, () => unknown>} */
const steps = {
  lint() {
    run("cargo", ["fmt", "--all", "--check"]);
    run(bin("prettier"), ["--check", "--log-level=warn", "."]);
    run(bin("oxlint"), ["--deny-warnings"]);
    run(bin("tsc"), []);
    const clippy = ["clippy", "--quiet", "--locked", "--all-targets"];
    run("cargo", [...clippy, "--release", "--workspace", "--all-features", ...DENY], native);
    run("cargo", [...clippy, "--package=wedge-sdk", "--target", TARGET, ...DENY], { env: wasmEnvironment() });
  },

  rust: () => run("cargo", ["test", "--quiet", "--locked", "--release", "--workspace", "--lib", "--tests"], native),

  wasm() {
    const capabilities = join(wasmTargetFolder, "webdriver.json");
    mkdirSync(wasmTargetFolder, { recursive: true });
    writeFileSync(
      capabilities,
      JSON.stringify({ "goog:chromeOptions": { binary: chromium(), args: chromiumFlags() } }),
    );
    const env = { ...wasmEnvironment(), ...browserEnvironment(), WASM_BINDGEN_TEST_WEBDRIVER_JSON: capabilities };
    const browser = ["--headless", "--chrome", "--chromedriver", chromedriver(), "--mode", "no-install"];
    run(cargoTool("wasm-pack"), ["test", ...browser, "sdk-wasm", "--test", "browser"], { env, stdout: true });
  },

  e2e() {
    // Installed here, since test files that run side by side would race to do it.
    for (const provide of [chromium, firefox, () => postgres("postgres"), () => postgres("initdb")]) provide();
    const files = readdirSync(join(root, "tests/e2e")).map((name) => join("tests/e2e", name));
    run(process.execPath, ["--test", "--test-reporter=spec", "--test-concurrency=2", ...files], { stdout: true });
  },
};

/** @param {string} name @param {() => unknown} step */
async function timed(name, step) {
  const started = performance.now();
  await step();
  console.error(`${name}: done in ${Math.round((performance.now() - started) / 1000)} s`);
}

const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(steps);
const unknown = chosen.find((name) => !Object.hasOwn(steps, name));
if (unknown) throw new Error(`there is no step ${unknown}: choose among ${Object.keys(steps).join(", ")}`);
await timed("build", async () => {
  installPackages();
  await buildPackage();
  await buildDemo();
  buildServers();
});
for (const [name, step] of Object.entries(steps)) if (chosen.includes(name)) await timed(name, step);
