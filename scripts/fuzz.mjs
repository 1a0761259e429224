// Usage: node scripts/fuzz.mjs [SECONDS] [TARGET...]     The default is five minutes of each target.
import { mkdirSync, readdirSync } from "node:fs";
import { join, parse } from "node:path";
import { root, run } from "./setup/shell.mjs";
import { cargoTool } from "./setup/wasm.mjs";

const [seconds = "300", ...chosen] = process.argv.slice(2);
const all = readdirSync(join(root, "tests/fuzz/src/bin")).map((name) => parse(name).name);
const folder = join(root, "target/fuzz");
for (const target of chosen.length > 0 ? chosen : all) {
  const corpus = join(folder, "corpus", target);
  mkdirSync(corpus, { recursive: true });
  // The workspace has no unsafe code, so no sanitizer is needed, and a stable compiler will do.
  const build = ["--dev", "--fuzz-dir=tests/fuzz", "--features=libfuzzer", "--sanitizer=none", "--target-dir", folder];
  const limits = [`-max_total_time=${seconds}`, "-timeout=20", "-rss_limit_mb=512", "-max_len=16384"];
  const output = ["-verbosity=0", "-print_final_stats=1", `-artifact_prefix=${folder}/`];
  run(cargoTool("cargo-fuzz"), ["fuzz", "run", ...build, target, corpus, "--", ...limits, ...output], {
    env: { WEDGE_FUZZ_CORPUS: corpus },
  });
  console.log(`${target}: ${seconds} s without a finding`);
}
