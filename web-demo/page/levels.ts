// The index's levels filling and merging, from the checkpoints that the clients have verified.
import type { Client } from "wedgechain";
import { byId, fill, html, setText } from "./dom.js";
import type { Flow } from "./flow.js";
import { counted, number } from "./words.js";

/** The default thresholds: level 0 in blocks, and each deeper level in keys. */
const capacity = (level: number): number => (level === 0 ? 10 : 128 * 10 ** level);
const MIN_LEVELS = 4;

export function startLevels(clients: Client[], flow: Flow): void {
  const rows: { count: HTMLElement; bar: HTMLElement }[] = [];
  let before: number[] | undefined;
  const addRow = (level: number): (typeof rows)[number] => {
    const row = { count: html("dd"), bar: html("dd", "bar") };
    byId("levels").append(
      html("div", level === 0 ? "one" : "two", html("dt", "", `Level ${level}`), row.count, row.bar),
    );
    return row;
  };
  const draw = (): void => {
    const [newest] = clients.flatMap((client) => client.checkpoint ?? []).sort((a, b) => b.serial - a.serial);
    const { certifiedBlocks = 0, mergedBlocks = 0, levelLeaves = [] } = newest ?? {};
    const sizes = [Math.max(certifiedBlocks, flow.newestBlock + 1) - mergedBlocks, ...levelLeaves];
    for (let level = 0; level < Math.max(MIN_LEVELS, sizes.length); level++) {
      const [row, held] = [(rows[level] ??= addRow(level)), sizes[level] ?? 0];
      row.count.textContent = `${number(held)} of ${counted(capacity(level), level === 0 ? "block" : "key")}`;
      fill(row.bar, held / capacity(level));
    }
    const into = levelLeaves.findLastIndex((leaves, at) => before && leaves > (before[at] ?? 0)) + 1;
    if (into > 0)
      setText(
        "merges",
        `Last merge: into level ${into}, with ${counted(mergedBlocks, "block")} merged so far. The cloud repeats each merge, and signs the new roots.`,
      );
    before = levelLeaves;
  };
  setText("merges", "A full level merges into the next. The cloud repeats each merge, and signs the new roots.");
  setInterval(draw, 250);
  draw();
}
