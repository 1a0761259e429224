// The cloud's distance, and the two switches.
import { byId, setNote } from "./dom.js";
import { explain } from "./errors.js";
import type { Stack } from "./stack.js";

/** How long the reason for a refusal shows. */
const REFUSAL_MS = 6000;

export function startControls(stack: Stack): void {
  const [cut, offline] = [byId<HTMLInputElement>("cut"), byId<HTMLInputElement>("offline")];
  const distances = byId("distance").querySelectorAll("input");
  let timer: ReturnType<typeof setTimeout> | undefined;
  const clearRefusal = (): void => setNote("control-note", "");
  const control: Stack["control"] = (request) =>
    stack.control(request).then(clearRefusal, (error) => {
      setNote("control-note", "bad", explain(error));
      clearTimeout(timer);
      timer = setTimeout(clearRefusal, REFUSAL_MS);
    });
  for (const radio of distances) radio.addEventListener("change", () => control({ rttMs: Number(radio.value) }));
  cut.addEventListener("change", () => control({ cloudCut: cut.checked }));
  offline.addEventListener("change", () => (stack.offline = offline.checked));
  stack.addEventListener("change", () => {
    for (const radio of distances) radio.checked = Number(radio.value) === stack.state.rttMs;
    [cut.checked, offline.checked] = [stack.state.cloudCut, stack.offline];
    cut.disabled = offline.disabled = stack.isStaging && !stack.offline;
  });
}
