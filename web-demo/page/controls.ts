// The cloud's distance, and the two switches.
import { byId, setNote } from "./dom.js";
import type { Stack } from "./stack.js";
import { explain } from "./words.js";

export function startControls(stack: Stack): void {
  const [cut, offline] = [byId<HTMLInputElement>("cut"), byId<HTMLInputElement>("offline")];
  const distances = byId("distance").querySelectorAll("input");
  const control: Stack["control"] = (request) =>
    stack.control(request).catch((error) => setNote("trouble", "bad", explain(error)));
  for (const radio of distances) radio.addEventListener("change", () => control({ rttMs: Number(radio.value) }));
  cut.addEventListener("change", () => control({ cloudCut: cut.checked }));
  offline.addEventListener("change", () => (stack.offline = offline.checked));
  stack.addEventListener("change", () => {
    for (const radio of distances) radio.checked = Number(radio.value) === stack.state.rttMs;
    [cut.checked, offline.checked] = [stack.state.cloudCut, stack.offline];
    cut.disabled = offline.disabled = stack.isStaging && !stack.offline;
  });
}
