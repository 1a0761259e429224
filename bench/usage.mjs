// What a server takes of the processor and the disk.
import { createReadStream, readFileSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { finished } from "node:stream/promises";

/** In user and in kernel mode, which Linux counts in hundredths of a second. */
export function processorMs(server) {
  const [user, kernel] = readFileSync(`/proc/${server.process.pid}/stat`, "utf8").split(" ").slice(13, 15);
  return 10 * (Number(user) + Number(kernel));
}

export const diskBytes = (folder) =>
  readdirSync(folder, { recursive: true }).reduce(
    (sum, name) => sum + 512 * (statSync(join(folder, name), { throwIfNoEntry: false })?.blocks ?? 0),
    0,
  );

/** What the page cache did not have. */
export const bytesFromDisk = (server) =>
  Number(readFileSync(`/proc/${server.process.pid}/io`, "utf8").match(/^read_bytes: (\d+)/m)[1]);

/** A file that goes meanwhile is left out. */
export async function readIntoCache(folder) {
  for (const name of readdirSync(folder, { recursive: true }))
    await finished(createReadStream(join(folder, name), { highWaterMark: 1 << 20 }).resume()).catch(() => {});
}
