// The chart of one road's sensors, fed by `watch`.
import type { Change, Client } from "wedgechain";
import { byId, svg } from "./dom.js";
import { PLACES, type Reading } from "./sensors.js";
import { sleep } from "./waiting.js";

const PREFIX = "sensor/ring/";
const [SPAN_MS, MAX_POINTS, TOP_KMH] = [45_000, 300, 120];
/** About as many blocks as fill the chart. */
const BACKFILL_BLOCKS = 75;
const MARGIN = { left: 28, right: 66, top: 8, bottom: 22 };

type Point = Pick<Reading, "timeMs" | "kmh">;

export async function startChart(observer: Client): Promise<never> {
  const series = PLACES.map((): Point[] => []);
  let frame = 0;
  const redraw = (): void => {
    cancelAnimationFrame(frame);
    frame = requestAnimationFrame(() => draw(series));
  };
  new ResizeObserver(redraw).observe(byId("chart"));
  for (let backfill = BACKFILL_BLOCKS; ; backfill = 0) {
    try {
      const fromBlock = Math.max(0, (observer.checkpoint?.certifiedBlocks ?? 0) - backfill);
      for await (const change of observer.watch({ prefix: PREFIX, fromBlock })) {
        const [points, point] = [series[PLACES.indexOf(change.keyText().split("/")[2] ?? "")], toPoint(change)];
        if (!points || !point || point.timeMs <= (points.at(-1)?.timeMs ?? 0)) continue;
        if (points.push(point) > MAX_POINTS) points.shift();
        redraw();
      }
    } catch {
      // A watch ends when its edge lies. The status shows that, and the next watch goes to the successor.
      await sleep(1000);
    }
  }
}

/** Anyone may put anything under a sensor's key. */
function toPoint(change: Change): Point | undefined {
  try {
    const { timeMs, kmh } = change.json<Reading>()!;
    return Number.isFinite(kmh) && Number.isFinite(timeMs) && timeMs <= Date.now() ? { timeMs, kmh } : undefined;
  } catch {
    return undefined;
  }
}

function draw(series: Point[][]): void {
  const chart = byId<SVGElement>("chart");
  const [right, bottom] = [chart.clientWidth - MARGIN.right, chart.clientHeight - MARGIN.bottom];
  const endMs = Math.max(...series.map((points) => points.at(-1)?.timeMs ?? 0));
  const x = (timeMs: number): number => right - ((endMs - timeMs) / SPAN_MS) * (right - MARGIN.left);
  const y = (kmh: number): number => bottom - (kmh / TOP_KMH) * (bottom - MARGIN.top);
  const grid = [0, 40, 80, 120].flatMap((kmh) => [
    svg("line", { x1: MARGIN.left, x2: right, y1: y(kmh), y2: y(kmh) }),
    svg("text", { x: MARGIN.left - 6, y: y(kmh), "text-anchor": "end" }, `${kmh}`),
  ]);
  const times = [30, 15, 0].map((seconds) =>
    svg(
      "text",
      { x: x(endMs - 1000 * seconds), y: bottom + 14, "text-anchor": "middle" },
      seconds ? `−${seconds} s` : "newest",
    ),
  );
  let labelY = -Infinity;
  const fastestFirst = [...series.entries()].sort((a, b) => (b[1].at(-1)?.kmh ?? 0) - (a[1].at(-1)?.kmh ?? 0));
  const lines = fastestFirst.flatMap(([at, all]) => {
    const points = all.filter((point) => point.timeMs >= endMs - SPAN_MS);
    const last = points.at(-1);
    if (!last) return [];
    labelY = Math.max(y(last.kmh), labelY + 14);
    const line = svg("polyline", { points: points.map((it) => `${x(it.timeMs)},${y(it.kmh)}`).join(" ") });
    return svg(
      "g",
      { class: `series-${at}` },
      line,
      svg("text", { x: right + 6, y: labelY }, `${PLACES[at]} ${last.kmh}`),
    );
  });
  chart.replaceChildren(...grid, ...times, ...lines);
}
