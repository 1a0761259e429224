// Keeps two stacks out of one folder, and ends the servers that a killed one left running.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { output } from "../../scripts/setup/shell.mjs";
import { until } from "../../scripts/stack/server.mjs";

/** Empty once the process has ended. @param {number} pid */
function commandLine(pid) {
  if (!existsSync("/proc/self")) return output("ps", ["-o", "args=", "-p", `${pid}`]) ?? "";
  try {
    return readFileSync(`/proc/${pid}/cmdline`, "utf8");
  } catch {
    return "";
  }
}

/** Gives the function that notes each server's process. @param {string} folder */
export async function claim(folder) {
  const file = join(folder, "processes");
  const [owner, ...servers] = existsSync(file) ? readFileSync(file, "utf8").split(" ").map(Number) : [];
  if (owner && owner !== process.pid && commandLine(owner).includes("start.mjs")) {
    throw new Error(`${folder} is in use by process ${owner}: stop that, or choose another --data`);
  }
  // Process IDs are reused, so only a server of this very folder is ended.
  const isServer = (/** @type {number} */ pid) =>
    /wedge-\w+/.test(commandLine(pid)) && commandLine(pid).includes(folder);
  for (const pid of servers.filter(isServer)) process.kill(pid, "SIGKILL");
  await until("the old servers to end", () => !servers.some(isServer));

  mkdirSync(folder, { recursive: true, mode: 0o700 });
  /** @type {number[]} */
  let running = [];
  const save = () => writeFileSync(file, [process.pid, ...running].join(" "));
  save();
  return (/** @type {number} */ pid) => {
    running = [...running.filter(isServer), pid];
    save();
  };
}
