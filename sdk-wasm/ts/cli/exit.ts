// What has to happen however the program ends.
import { rmSync } from "node:fs";
import { constants } from "node:os";

const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;
const actions = new Set<() => void>();

function listen(method: "on" | "off"): void {
  process[method]("exit", runActions);
  for (const signal of SIGNALS) process[method](signal, endBy);
}

function runActions(): void {
  for (const action of actions) action();
}

/** A shell stops its loop only if the signal itself has ended the program. An exit code of 130 does not do. */
function endBy(signal: NodeJS.Signals): void {
  runActions();
  listen("off");
  process.kill(process.pid, signal);
  // The first process of a container is not ended by that.
  process.exit(128 + constants.signals[signal]);
}

/** Gives a function that cancels it. While there is no action, signals are not caught, and so act at once. */
export function atExit(action: () => void): () => void {
  if (actions.size === 0) listen("on");
  actions.add(action);
  return () => {
    actions.delete(action);
    if (actions.size === 0) listen("off");
  };
}

/** Whatever is left at `path` goes when the program ends. Gives a function that removes it sooner. */
export function removeAtExit(path: string): () => void {
  const remove = (): void => rmSync(path, { recursive: true, force: true });
  const cancel = atExit(remove);
  return () => {
    remove();
    cancel();
  };
}
