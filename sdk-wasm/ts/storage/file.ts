import { createHash, randomUUID } from "node:crypto";
import { constants } from "node:fs";
import { mkdir, open, readFile, readdir, realpath, rename, rm } from "node:fs/promises";
import { createServer } from "node:net";
import { join } from "node:path";
import type { Storage } from "./storage.js";

const SUFFIX = ".v1";
/** The flag with which macOS and the BSDs lock a file as they open it. */
const O_EXLOCK = 0x20;

const hasCode = (error: unknown, code: string): boolean => (error as NodeJS.ErrnoException).code === code;

/** Keeps state in a private folder, one file for each entry. Processes on one machine can share it. */
export function fileStorage(folder: string): Storage {
  const create = (): Promise<unknown> => mkdir(folder, { recursive: true, mode: 0o700 });
  const pathOf = (key: string): string => join(folder, encodeURIComponent(key) + SUFFIX);

  async function write(path: string, value: Uint8Array): Promise<void> {
    const draft = join(folder, `${randomUUID()}.new`);
    const file = await open(draft, "w", 0o600);
    try {
      await file.writeFile(value);
      await file.datasync();
      await file.close();
      await rename(draft, path);
    } catch (error) {
      await Promise.allSettled([file.close(), rm(draft)]);
      throw error;
    }
  }

  return {
    async load(prefix) {
      await create();
      const names = (await readdir(folder)).filter(
        (name) => name.startsWith(encodeURIComponent(prefix)) && name.endsWith(SUFFIX),
      );
      const entries: [string, Uint8Array][] = [];
      for (const name of names) {
        try {
          entries.push([decodeURIComponent(name.slice(0, -SUFFIX.length)), await readFile(join(folder, name))]);
        } catch (error) {
          if (!hasCode(error, "ENOENT")) throw error;
        }
      }
      return entries;
    },
    async save(changes) {
      if ((await create()) !== undefined) throw new Error(`${folder} was removed`);
      for (const [key, value] of changes) await (value ? write(pathOf(key), value) : rm(pathOf(key), { force: true }));
      if (process.platform === "win32" || changes.every(([, value]) => !value)) return;
      const directory = await open(folder);
      await directory.sync().finally(() => directory.close());
    },
    async lock(name) {
      await create();
      const id = createHash("sha256")
        .update(`${await realpath(folder)}\0${name}`)
        .digest("hex");
      if (process.platform === "linux") return listen(`\0wedgechain-${id}`);
      return process.platform === "win32"
        ? listen(`\\\\.\\pipe\\wedgechain-${id}`)
        : lockFile(join(folder, `${id}.lock`));
    },
  };
}

/** A socket's name is a lock that the system frees when its holder dies. */
function listen(address: string): Promise<(() => void) | undefined> {
  return new Promise((resolve, reject) => {
    const server = createServer((socket) => socket.destroy()).unref();
    server.on("error", (error) => (hasCode(error, "EADDRINUSE") ? resolve(undefined) : reject(error)));
    server.listen({ path: address, exclusive: true }, () => resolve(() => void server.close()));
  });
}

async function lockFile(path: string): Promise<(() => void) | undefined> {
  try {
    const file = await open(path, constants.O_CREAT | constants.O_NONBLOCK | O_EXLOCK, 0o600);
    return () => void Promise.allSettled([rm(path), file.close()]);
  } catch (error) {
    if (hasCode(error, "EAGAIN")) return undefined;
    throw error;
  }
}
