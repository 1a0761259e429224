// Proves who wrote a value, by the edge, and when, by the cloud.
import type { Authored, Stamped } from "./engine.js";
import { WedgeError } from "./error.js";
import { abortable } from "./outcome.js";
import type { Provenance, Witness } from "./results.js";
import type { Session } from "./session.js";

const MAX_STAMPS = 1024;

export class Origins implements Witness {
  #session: Session;
  /** By block, oldest first. A certified block's stamp never changes. */
  #stamps = new Map<number, Promise<Stamped>>();

  constructor(session: Session) {
    this.#session = session;
  }

  /** Of the key's last change in the block, or of the one that `mark` names. */
  async prove(key: Uint8Array, block: number, signal: AbortSignal | undefined, mark?: Uint8Array): Promise<Provenance> {
    const { stamp, timeMs } = await this.#stamp(block, signal);
    const { author, subject, authorship } = await this.#session.ask(
      (engine, id) => (mark ? engine.author(id, key, mark) : engine.origin(id, key, stamp)),
      (event: Authored) => event,
      signal,
    );
    return { origin: { subject, author, block, timeMs }, stamp, authorship };
  }

  async tryProve(key: Uint8Array, block: number, signal: AbortSignal | undefined): Promise<Provenance | undefined> {
    const { cloudConnected, edgeConnected } = this.#session.status;
    return cloudConnected && edgeConnected ? this.prove(key, block, signal).catch(goWithout) : undefined;
  }

  async tryStamp(block: number, signal: AbortSignal | undefined): Promise<Uint8Array | undefined> {
    if (!this.#session.status.cloudConnected && !this.#stamps.has(block)) return undefined;
    return this.#stamp(block, signal).then(({ stamp }) => stamp, goWithout);
  }

  #stamp(block: number, signal: AbortSignal | undefined): Promise<Stamped> {
    let stamped = this.#stamps.get(block);
    if (!stamped) {
      stamped = this.#session.ask(
        (engine, id) => engine.stamp(id, block),
        (event: Stamped) => event,
        undefined,
      );
      stamped.catch(() => this.#stamps.delete(block));
      if (this.#stamps.size >= MAX_STAMPS) this.#stamps.delete(this.#stamps.keys().next().value!);
      this.#stamps.set(block, stamped);
    }
    return abortable(stamped, signal);
  }
}

/** A receipt is sound without what the servers would have added. Only the app's abort stops it. */
function goWithout(error: unknown): undefined {
  if (error instanceof WedgeError) return undefined;
  throw error;
}
