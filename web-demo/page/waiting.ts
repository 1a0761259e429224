import { type Phased, WedgeError } from "wedgechain";

const RETRY_MS = 200;

export const sleep = (ms: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, ms));

/** Repeats a call while it fails with one of these codes. */
export async function despite<T>(codes: string[], call: () => Promise<T>, signal?: AbortSignal): Promise<T> {
  for (;;) {
    signal?.throwIfAborted();
    try {
      return await call();
    } catch (error) {
      if (!(error instanceof WedgeError && codes.includes(error.code))) throw error;
    }
    await sleep(RETRY_MS);
  }
}

/** Waits for Phase II, through a suspension. */
export const certified = (result: Phased, signal?: AbortSignal): Promise<void> =>
  despite(["EDGE_SUSPENDED"], () => result.certified({ signal }), signal);
