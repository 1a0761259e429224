// Usage: node scripts/miscompiled.mjs
//
// Rust before 1.96.1 can optimise away a comparison whose result is still used, as in a function
// that both stores and returns `count == 0` (rust-lang/rust#158206). This looks for a flag that is
// read and never set, in the optimised MIR of every crate of the servers and the package.
import { mkdirSync, readFileSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { output, root, run } from "./setup/shell.mjs";
import { TARGET, wasmEnvironment } from "./setup/wasm.mjs";

const folder = join(root, "target/miscompiled");
/** It prints "true" only if it is miscompiled. */
const SAMPLE = `
fn count(state: &mut (u32, bool)) -> bool {
    state.0 += 1;
    let is_due = state.0 == 8;
    state.1 |= is_due;
    is_due
}
fn main() {
    let mut state = std::hint::black_box((0, false));
    if count(std::hint::black_box(&mut state)) { println!("due") }
    println!("{}", state.1);
}`;

/** @param {string} body @param {string} local */
function isReadUnset(body, local) {
  const isRead = new RegExp(`(copy |move |&)${local}\\b`).test(body);
  const isSet = new RegExp(`^ +${local} = |&(raw )?mut ${local}\\b`, "m").test(body);
  return isRead && !isSet;
}

/** The first line of each function that is miscompiled. @param {string} path */
function findIn(path) {
  const found = [];
  for (const body of readFileSync(path, "utf8").split(/^(?=fn )/m)) {
    const flags = body.match(/(?<=let (?:mut )?)_\d+(?=: bool;)/g) ?? [];
    if (flags.some((flag) => isReadUnset(body, flag))) found.push(body.slice(0, body.indexOf("\n")));
  }
  return found;
}

rmSync(folder, { recursive: true, force: true });
mkdirSync(folder, { recursive: true });
writeFileSync(join(folder, "sample.rs"), SAMPLE);
run("rustc", ["-O", "--emit=mir,link", "sample.rs"], { cwd: folder });
if (output(join(folder, "sample"), []) === "true" && findIn(join(folder, "sample.mir")).length === 0) {
  throw new Error("this compiler has the fault, and the search does not find it");
}

const build = join(folder, "build");
const env = { CARGO_TARGET_DIR: build };
// `RUSTFLAGS` would replace the flags of .cargo/config.toml, and these add to them.
const flags = ["--emit=mir", "-Cno-prepopulate-passes", "-Awarnings"];
const check = ["check", "--quiet", "--locked", "--config", `target."cfg(all())".rustflags=${JSON.stringify(flags)}`];
run("cargo", [...check, "--release", "--workspace"], { env });
run("cargo", [...check, "--profile=wasm", "--package=wedge-sdk", "--target", TARGET], {
  env: { ...wasmEnvironment(), ...env },
});

const files = readdirSync(build, { recursive: true, encoding: "utf8" }).filter((name) => name.endsWith(".mir"));
const findings = files.flatMap((name) => findIn(join(build, name)).map((line) => `${name}: ${line}`));
for (const finding of findings) console.log(finding);
console.log(`${files.length} crates searched, ${findings.length} functions miscompiled`);
process.exitCode = files.length > 0 && findings.length === 0 ? 0 : 1;
