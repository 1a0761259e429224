// What the app does with the store. `backend/tokens.mjs` describes the keys.
import type { Client, Write } from "wedgechain";

export interface Parcel {
  contents: string;
  to: string;
}

export interface Step {
  what: string;
  /** Proved, like the time. */
  by: string | undefined;
  timeMs: number | undefined;
}

export const STATUSES = ["Collected", "On its way", "Delivered"];
export const statusKey = (courier: string, id: string): string => `status/${courier}/${id}`;

/** Of two couriers who claim at once, one wins. The other's function runs again, and sees that. */
export async function claim(db: Client, courier: string, id: string): Promise<void> {
  const done = await db.transaction(async (tx) => {
    const holder = (await tx.get(`claim/${id}`)).text();
    if (holder !== undefined) throw new Error(`Too late: ${holder} has taken it.`);
    tx.put(`claim/${id}`, courier);
    tx.put(statusKey(courier, id), STATUSES[0]!);
  });
  // Until Phase II, a lying edge could have promised it to both.
  await done.certified();
}

export const setStatus = (db: Client, courier: string, id: string, status: string): Promise<Write> =>
  db.put(statusKey(courier, id), status);

/** Newest first. */
export async function historyOf(db: Client, courier: string, id: string): Promise<Step[]> {
  const steps: Promise<Step>[] = [];
  const histories = [
    { key: statusKey(courier, id), label: "" },
    { key: `claim/${id}`, label: "Claimed for " },
  ];
  for (const { key, label } of histories) {
    for await (const version of db.history(key, { limit: 20 })) {
      const what = version.value ? label + version.text() : "Removed";
      steps.push(version.origin().then(({ subject, timeMs }) => ({ what, by: subject, timeMs })));
    }
  }
  return Promise.all(steps);
}

export async function downloadReceipt(db: Client, courier: string, id: string): Promise<void> {
  const receipt = await (await db.get(statusKey(courier, id))).receipt();
  const href = URL.createObjectURL(new Blob([new Uint8Array(receipt)]));
  Object.assign(document.createElement("a"), { href, download: `${id}.receipt` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 10_000);
}
