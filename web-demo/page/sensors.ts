// Simulated traffic sensors. Their readings are made up; the writes are real.
import type { Client, Operation } from "wedgechain";
import { byId } from "./dom.js";
import type { Flow } from "./flow.js";

export const PLACES = ["north", "east", "south"];
const ROADS = ["ring", "harbour", "airport", "centre"];
const EVERY_MS = 600;
const VEHICLES = 24;
/** Readings are dropped while this many are waiting. */
const MAX_WAITING = 20_000;

export interface Reading {
  simulated: true;
  timeMs: number;
  kmh: number;
  vehicles: { lane: number; kmh: number; metres: number }[];
}

const noise = (spread: number): number => (Math.random() - 0.5) * spread;

function reading(sensor: number, timeMs: number): Reading {
  const wave = (periodMs: number): number => Math.sin(timeMs / periodMs + 2 * sensor);
  const kmh = Math.round(
    85 - 22 * (sensor % PLACES.length) + 14 * wave(7000 + 900 * sensor) + 5 * wave(1900) + noise(4),
  );
  const vehicles = Array.from({ length: VEHICLES }, (_, at) => ({
    lane: 1 + (at % 3),
    kmh: Math.round(kmh + noise(16)),
    metres: Math.round(6 + noise(5)),
  }));
  return { simulated: true, timeMs, kmh, vehicles };
}

export function startSensors(db: Client, flow: Flow, isHeld: () => boolean): void {
  const names = ROADS.flatMap((road) => PLACES.map((place) => `sensor/${road}/${place}`));
  const write = (): void => {
    const { pendingWrites, uncertifiedWrites } = db.status;
    if (
      isHeld() ||
      document.hidden ||
      byId<HTMLInputElement>("pause").checked ||
      pendingWrites + uncertifiedWrites > MAX_WAITING
    )
      return;
    const now = new Date();
    const puts = names.map((name, at): Operation => ({
      type: "put",
      key: `${name}/${now.toISOString()}`,
      value: JSON.stringify(reading(at, now.getTime())),
    }));
    // The status says why a write fails, and the next reading replaces this one.
    flow.track(db.batch(puts)).catch(() => {});
  };
  setInterval(write, EVERY_MS);
  write();
}
