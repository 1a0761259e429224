// Writes files, and standard output in place of "-".
import { randomUUID } from "node:crypto";
import type { Stats } from "node:fs";
import { type FileHandle, open, readlink, realpath, rename, stat } from "node:fs/promises";
import { dirname, isAbsolute, join, sep } from "node:path";
import { finished } from "node:stream/promises";
import { removeAtExit } from "./exit.js";

type Write = (to: NodeJS.WritableStream) => Promise<void>;

function ifMissing(error: NodeJS.ErrnoException): undefined {
  if (error.code !== "ENOENT") throw error;
}

/** What is written there goes to a draft first, so that it can be begun again. Not so for a pipe or a device. */
export async function hasDraft(path: string): Promise<boolean> {
  return path !== "-" && ((await stat(path).catch(ifMissing))?.isFile() ?? true);
}

/** The file that `path` leads to through any symbolic links, even if it is yet to be made. */
async function targetOf(path: string): Promise<string> {
  const real = await realpath(path).catch(ifMissing);
  if (real !== undefined) return real;
  const link = await readlink(path).catch(ifMissing);
  if (link === undefined) return path;
  return targetOf(isAbsolute(link) ? link : dirname(path) + sep + link);
}

/** Only root can give a file away. A group that cannot be kept does not pass its rights to another. */
async function copyAccess(old: Stats, draft: FileHandle): Promise<void> {
  const made = await draft.stat();
  const uid = made.uid === 0 ? old.uid : made.uid;
  let { mode } = old;
  try {
    if (uid !== made.uid || old.gid !== made.gid) await draft.chown(uid, old.gid);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "EPERM") throw error;
    if (old.gid !== made.gid) mode &= ~0o070;
  }
  if (mode !== made.mode) await draft.chmod(mode);
}

async function fill(file: FileHandle, write: Write): Promise<void> {
  const stream = file.createWriteStream();
  await Promise.all([finished(stream), write(stream).then(() => void stream.end())]).finally(() => stream.destroy());
}

/** A file takes its place only once it is whole. It keeps the mode and the owner of the one that it replaces. */
export async function withOutput(path: string, write: Write): Promise<void> {
  if (path === "-") return write(process.stdout);
  if (!(await hasDraft(path))) return fill(await open(path, "w"), write);
  const target = await targetOf(path);
  const old = await stat(target).catch(ifMissing);
  const draft = join(await realpath(dirname(target)), `wedgechain-${randomUUID()}.part`);
  const removeDraft = removeAtExit(draft);
  try {
    const file = await open(draft, "wx", old ? 0o600 : 0o666);
    if (old) await copyAccess(old, file);
    await fill(file, write);
    await rename(draft, target);
  } finally {
    removeDraft();
  }
}
