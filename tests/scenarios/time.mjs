// These replace the platform's clocks and timers, so they run one at a time.
import { equal, fails, sleep } from "./stage.mjs";

async function withWallClock(scenario) {
  const [real, clock] = [Date.now, { errorMs: 0 }];
  Date.now = () => real() + clock.errorMs;
  try {
    await scenario(clock);
  } finally {
    Date.now = real;
  }
}

export const scenarios = {
  "with the device's clock wrong or stepping, fresh reads pass and stale ones fail": ({ connect, rig }) =>
    withWallClock(async (clock) => {
      clock.errorMs = 600_000;
      const db = await connect({ maxStalenessMs: 2000 });
      await db.put("k", "v");
      for (const errorMs of [600_000, -600_000, 600_000]) {
        clock.errorMs = errorMs;
        equal((await db.get("k")).text(), "v");
      }
      await rig("cutEdgeFromCloud", true);
      await sleep(2100);
      clock.errorMs = -600_000;
      await fails(db.get("k"), "STALE");
    }),

  "after an hour's sleep with performance.now() frozen, an old checkpoint is not fresh": ({ connect, rig }) =>
    withWallClock(async (clock) => {
      const db = await connect({ maxStalenessMs: 600_000 });
      await rig("cutCloud", true);
      equal((await db.get("k")).value, undefined);
      clock.errorMs = 3_600_000;
      await fails(db.get("k"), "STALE");
      equal((await db.get("k", { maxStalenessMs: Infinity })).ageMs >= 3_600_000, true);
    }),

  "timers that fire once a minute cause no disconnect and no dispute": ({ connect, rig }) =>
    withWallClock(async (clock) => {
      const db = await connect();
      const states = new Set();
      db.on("status", (status) => states.add(status.edgeConnected));
      const [realTimeout, realNow, held] = [setTimeout, performance.now, []];
      const pause = (ms) => new Promise((resolve) => realTimeout(resolve, ms));
      // A promise waits for Phase II across each minute, which a throttled tab must not take for its timeout.
      await rig("cutEdgeFromCloud", true);
      const write = await db.put("k", "v");
      globalThis.setTimeout = (callback, ms, ...args) =>
        callback.name === "tick" || "document" in globalThis ? held.push(callback) : realTimeout(callback, ms, ...args);
      performance.now = () => realNow.call(performance) + clock.errorMs;
      try {
        for (let minute = 0; minute < 8; minute++) {
          await pause(100);
          clock.errorMs += 60_000;
          for (const callback of held.splice(0)) callback();
          if (minute === 0) await rig("cutEdgeFromCloud", false).then(() => write.certified());
        }
        equal([[...states], db.disputes], [[true], []]);
        await db.close();
      } finally {
        globalThis.setTimeout = realTimeout;
        delete performance.now;
      }
    }),

  async "in a hidden tab, whose chained timers wait for a minute, a watch comes back after a restart"({
    connect,
    rig,
  }) {
    const [realTimeout, held] = [setTimeout, []];
    let depth = 0;
    // As Chrome does: a second for any timer, and a minute from the fifth of a chain on.
    globalThis.setTimeout = (callback, ms, ...args) => {
      if (callback.name !== "tick") return realTimeout(callback, ms, ...args);
      const own = depth + 1;
      const run = () => ((depth = own), callback(), (depth = 0));
      held.push(realTimeout(run, own >= 5 ? 3_600_000 : Math.max(ms, 1000)));
      return held.at(-1);
    };
    try {
      const db = await connect();
      const next = db.watch().next();
      await sleep(7000);
      await rig("stopEdge");
      await sleep(2000);
      await rig("restartEdgeHonest");
      await db.put("k", "v", { signal: AbortSignal.timeout(30_000) });
      equal((await next).value.text(), "v");
    } finally {
      globalThis.setTimeout = realTimeout;
      held.forEach((timer) => clearTimeout(timer));
    }
  },
};
