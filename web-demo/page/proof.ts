// Draws the proof behind one read.
import type { ProofStep, Read } from "wedgechain";
import { byId, html, svg, wholeValue } from "./dom.js";
import { receiptButton } from "./receipts.js";
import { counted, duration, size } from "./words.js";

/** With the cloud away, level 0 can hold thousands of pages. */
const MAX_ROWS = 16;
const [STEP, MIN_STEPS] = [15, 16];

/** `why` stands in the proof's place. */
export function clearProof(
  why = "Get a key, or choose one from a scan, to see why this browser believes the answer.",
): void {
  byId("proof").replaceChildren(html("p", "empty", why));
}

export function drawProof(key: string, read: Read): void {
  const { checkpoint, steps } = read.proof();
  const facts = [
    ["Verified here in", read.verifyMs < 0.1 ? "< 0.1 ms" : duration(read.verifyMs)],
    ["Size of the proof", size(read.proofBytes)],
    ["Checkpoint’s age", `≤ ${duration(read.ageMs)}`],
  ].map(([name = "", value = ""]) => html("div", "", html("dt", "", name), html("dd", "", value)));
  const deepest = Math.max(MIN_STEPS, ...steps.map((step) => step.hashes));
  const rows = steps.map((step, at) => drawTree(step, deepest, read.value !== undefined && at === steps.length - 1));
  if (rows.length > MAX_ROWS) {
    const hidden = rows.splice(MAX_ROWS / 2, rows.length - MAX_ROWS).length;
    rows.splice(
      MAX_ROWS / 2,
      0,
      html("li", "", "…", html("span", "", counted(hidden, "more page")), html("span", "", "not here")),
    );
  }
  const newer = read.phase === 1 ? " Newer blocks rested on the edge’s promise." : "";
  byId("proof").replaceChildren(
    html("p", "note answer", html("b", "", `“${key}”`), read.value ? wholeValue(read.value) : "is proved absent"),
    html("dl", "facts", ...facts),
    html(
      "p",
      "hint",
      `The cloud signed checkpoint ${checkpoint.serial}, over ${counted(checkpoint.certifiedBlocks, "block")}.${newer} Each path runs from a signed root to where the key must be, newest first. Each square is a hash.`,
    ),
    html("ol", "trees", ...rows),
    receiptButton(read, read.value ? "value" : "absence"),
  );
}

function drawTree(step: ProofStep, deepest: number, found: boolean): HTMLElement {
  const { hashes, bytes } = step;
  const xs = Array.from({ length: hashes }, (_, at) => 4 + STEP * at);
  const end = 4 + STEP * hashes;
  const path = svg(
    "svg",
    {
      viewBox: `0 0 ${STEP * deepest + 10} 24`,
      preserveAspectRatio: "xMinYMid",
      role: "img",
      "aria-label": `A path of length ${hashes}`,
    },
    svg("path", { d: `M4 6H${end}${xs.map((x) => `M${x} 6l6 10`).join("")}` }),
    ...xs.flatMap((x) => [
      svg("circle", { cx: x, cy: 6, r: 2 }),
      svg("rect", { x: x + 3, y: 15, width: 7, height: 7, rx: 1 }),
    ]),
    svg("circle", { cx: end, cy: 6, r: 4 }),
  );
  const name = html("span", "", nameOf(step));
  const result = found ? "✓ found" : bytes > 0 ? "not here" : "empty";
  return html("li", found ? "two" : "", name, bytes > 0 ? path : html("span"), html("span", "", result));
}

function nameOf({ level, block = 0, blocks = 1 }: ProofStep): string {
  if (level > 0) return `Level ${level}`;
  return blocks === 1 ? `Block ${block}` : `Blocks ${block}–${block + blocks - 1}`;
}
