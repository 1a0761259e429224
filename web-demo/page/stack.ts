// The page's line to the demo's stack, and the switches that take its own sockets down.
import type { StackState } from "../state.js";
import { setNote } from "./dom.js";
import { sleep } from "./waiting.js";

const POLL_MS = 400;
const NO_ANSWER = "The demo’s servers do not answer. Run npm start again.";

export async function fetchJson<T>(path: string, body?: object): Promise<T> {
  // With `keepalive`, a page that is closing can still call its lie off.
  const request = body && { method: "POST", body: JSON.stringify(body), keepalive: true };
  const response = await fetch(path, request).catch((cause: unknown) => {
    throw new Error(NO_ANSWER, { cause });
  });
  const reply: unknown = await response.json();
  if (!response.ok) throw new Error((reply as { error: string }).error);
  return reply as T;
}

/** Dispatches "change" when its state has been refreshed. */
export class Stack extends EventTarget {
  state: StackState;
  #offline = false;
  #cloudUrl: string;
  #sockets = new Set<WebSocket>();
  #requests = 0;

  constructor(state: StackState, cloudUrl: string) {
    super();
    this.state = state;
    this.#cloudUrl = cloudUrl;
    // A page cannot switch its network off, so the sockets that the SDK opens are refused instead.
    globalThis.WebSocket = new Proxy(WebSocket, {
      construct: (Socket, [url]: [string]) => {
        if (this.#blocks(url)) throw new Error("this link is down");
        const socket = new Socket(url);
        this.#sockets.add(socket);
        socket.addEventListener("close", () => this.#sockets.delete(socket));
        return socket;
      },
    });
    void this.#poll();
  }

  get offline(): boolean {
    return this.#offline;
  }

  set offline(offline: boolean) {
    this.#offline = offline;
    this.#changed(!offline);
  }

  /** Whether a rogue edge is being put in place, serves, or is being replaced. */
  get isStaging(): boolean {
    return ["preparing", "lying", "replacing"].includes(this.state.staging?.stage ?? "");
  }

  async control(
    request: { rttMs: number } | { cloudCut: boolean } | { lie: string } | { callOff: string },
  ): Promise<void> {
    if ("cloudCut" in request && request.cloudCut) this.#take({ ...this.state, cloudCut: true });
    this.#requests++;
    try {
      this.#take(await fetchJson("demo/state", request));
    } finally {
      this.#requests++;
    }
  }

  #blocks(url: string): boolean {
    return this.#offline || (this.state.cloudCut && url.startsWith(`${this.#cloudUrl}/`));
  }

  #take(state: StackState): void {
    const restored = this.state.cloudCut && !state.cloudCut;
    this.state = state;
    this.#changed(restored);
  }

  #changed(restored: boolean): void {
    for (const socket of this.#sockets) if (this.#blocks(socket.url)) socket.close();
    if (restored) globalThis.dispatchEvent(new Event("online"));
    this.dispatchEvent(new Event("change"));
  }

  async #poll(): Promise<void> {
    for (let failed = false; ; await sleep(failed ? 10 * POLL_MS : POLL_MS)) {
      const requests = this.#requests;
      const state = await fetchJson<StackState>("demo/state").catch(() => undefined);
      // A reply that crossed a control's request may be out of date.
      if (state && requests === this.#requests && requests % 2 === 0) this.#take(state);
      if (failed !== !state) setNote("trouble", "bad", state ? "" : NO_ANSWER);
      failed = !state;
    }
  }
}
