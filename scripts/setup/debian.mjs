// Debian packages, unpacked into a private folder. Needs no root, and changes nothing else.
import { mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { machine } from "node:os";
import { join } from "node:path";
import { cache, isRoot, output, run, which } from "./shell.mjs";

const state = join(cache, "apt");
const options = Object.entries({
  "Dir::State::Lists": join(state, "lists"),
  "Dir::Cache": state,
  "Debug::NoLocking": "true",
  ...(isRoot && { "APT::Sandbox::User": "root" }),
}).flatMap(([name, value]) => ["-o", `${name}=${value}`]);
let updated = false;

function update() {
  if (updated) return;
  mkdirSync(join(state, "lists/partial"), { recursive: true });
  run("apt-get", [...options, "-qq", "update"]);
  updated = true;
}

export const isDebian = () => which("apt-get") !== undefined;

/** Where the shared libraries of unpacked packages are. @param {string} folder */
export const librariesIn = (folder) => ["usr/lib", "lib"].map((lib) => join(folder, lib, `${machine()}-linux-gnu`));

/** The first dependency of a package that matches. @param {string} name @param {RegExp} pattern */
export function dependencyOf(name, pattern) {
  update();
  const found = output("apt-cache", [...options, "depends", name])?.match(pattern);
  if (!found) throw new Error(`the package ${name} is not available from apt`);
  return found[0];
}

/**
 * Unpacks `packages` with the dependencies that this machine lacks, and `bare` ones without.
 * @param {string} folder @param {string[]} packages @param {string[]} [bare]
 */
export function unpack(folder, packages, bare = []) {
  update();
  const plan = output("apt-get", [...options, "-s", "--no-install-recommends", "install", ...packages]);
  if (plan === undefined) throw new Error(`apt cannot find ${packages.join(", ")}`);
  const missing = Array.from(plan.matchAll(/^Inst (\S+)/gm), (line) => String(line[1]));
  const downloads = mkdtempSync(join(state, "download-"));
  try {
    const names = new Set([...packages, ...missing, ...bare]);
    run("apt-get", [...options, "-qq", "download", ...names], { cwd: downloads });
    mkdirSync(folder, { recursive: true });
    for (const file of readdirSync(downloads)) run("dpkg", ["-x", join(downloads, file), folder]);
  } finally {
    rmSync(downloads, { recursive: true });
  }
}

/**
 * Unpacks one package of another Debian release, without its dependencies.
 * @param {string} folder @param {string} release @param {string} name
 */
export function unpackFrom(folder, release, name) {
  update();
  const mirrors = output("apt-get", [...options, "indextargets", "--format", "$(REPO_URI)"])?.split("\n");
  const own = mkdtempSync(join(state, "release-"));
  try {
    writeFileSync(
      join(own, "sources.list"),
      `deb ${mirrors?.find((it) => !it.includes("security"))} ${release} main\n`,
    );
    mkdirSync(join(own, "lists/partial"), { recursive: true });
    const places = {
      "Dir::Etc::SourceList": "sources.list",
      "Dir::Etc::SourceParts": "none",
      "Dir::State::Lists": "lists",
      "Dir::Cache": ".",
    };
    const other = [...options, ...Object.entries(places).flatMap(([key, path]) => ["-o", `${key}=${join(own, path)}`])];
    run("apt-get", [...other, "-qq", "update"]);
    run("apt-get", [...other, "-qq", "download", name], { cwd: own });
    mkdirSync(folder, { recursive: true });
    for (const file of readdirSync(own).filter((it) => it.endsWith(".deb")))
      run("dpkg", ["-x", join(own, file), folder]);
  } finally {
    rmSync(own, { recursive: true });
  }
}
