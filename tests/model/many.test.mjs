// WEDGE_SEEDS chooses what is played, such as "chromium:0:200,firefox-insecure:7:1": a setting, a first seed and a count.
import { playSeeds } from "./seeds.mjs";

const OTHERS = ["chromium-insecure", "firefox", "firefox-insecure", "webkit", "webkit-insecure"];
const USUAL = ["chromium:0:200", ...OTHERS.map((setting, at) => `${setting}:${200 + 10 * at}:10`)];

for (const run of process.env.WEDGE_SEEDS?.split(",") ?? USUAL) {
  const [setting, first, count] = run.split(":");
  playSeeds(setting, Number(first), Number(count), Number(process.env.WEDGE_AT_ONCE ?? 4));
}
