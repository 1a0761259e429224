// A TCP relay on loopback that adds distance, counts bytes, and can be cut.
import { once } from "node:events";
import { connect, createServer } from "node:net";

/** A direction stops reading while this much is on its way. */
const MAX_IN_TRANSIT_BYTES = 16 << 20;

export class Relay {
  /** The round trip that it adds. */
  rttMs = 0;
  /** Towards the target, and back. */
  bytes = { up: 0, down: 0 };
  /** While set, what is sent that way vanishes, and nothing closes. */
  swallow = { up: false, down: false };
  /** Sees each connection's bytes. @type {((direction: "up" | "down", chunk: Buffer, connection: object) => void) | undefined} */
  tap;
  port = 0;
  #cut = false;
  /** @type {Set<import("node:net").Socket>} */
  #sockets = new Set();
  #server = createServer({ noDelay: true }, (near) => this.#accept(near));

  /** @param {number} targetPort */
  constructor(targetPort) {
    this.targetPort = targetPort;
  }

  async listen(port = 0) {
    await once(this.#server.listen(port, "127.0.0.1"), "listening");
    this.port = /** @type {import("node:net").AddressInfo} */ (this.#server.address()).port;
    return this;
  }

  get url() {
    return `ws://127.0.0.1:${this.port}`;
  }

  get cut() {
    return this.#cut;
  }

  /** While set, every connection is closed, and new ones too. */
  set cut(cut) {
    this.#cut = cut;
    if (cut) this.dropConnections();
  }

  dropConnections() {
    for (const socket of this.#sockets) socket.destroy();
  }

  close() {
    this.#server.close();
    this.dropConnections();
  }

  /** @param {import("node:net").Socket} near */
  #accept(near) {
    if (this.#cut) return void near.destroy();
    const far = connect({ port: this.targetPort, host: "127.0.0.1", noDelay: true });
    this.#carry(near, far, "up", near);
    this.#carry(far, near, "down", near);
  }

  /**
   * @param {import("node:net").Socket} from @param {import("node:net").Socket} to
   * @param {"up" | "down"} direction @param {object} connection
   */
  #carry(from, to, direction, connection) {
    /** A chunk of `undefined` is the end. @type {{ dueMs: number, chunk: Buffer | undefined }[]} */
    const queue = [];
    let inTransit = 0;
    const deliver = () => {
      for (let next = queue[0]; next; next = queue[0]) {
        // Timers count whole milliseconds, and polling would take the processor from what is measured.
        const waitMs = Math.round(next.dueMs - performance.now());
        if (waitMs > 0) return void setTimeout(deliver, waitMs);
        queue.shift();
        const { chunk } = next;
        if (chunk) to.write(chunk, () => (inTransit -= chunk.length) < MAX_IN_TRANSIT_BYTES && from.resume());
        else to.destroySoon();
      }
    };
    const send = (/** @type {Buffer | undefined} */ chunk) => {
      if (this.swallow[direction]) return;
      if ((inTransit += chunk?.length ?? 0) >= MAX_IN_TRANSIT_BYTES) from.pause();
      if (queue.push({ dueMs: performance.now() + this.rttMs / 2, chunk }) === 1) deliver();
    };
    this.#sockets.add(from);
    from.on("data", (/** @type {Buffer} */ chunk) => {
      this.bytes[direction] += chunk.length;
      this.tap?.(direction, chunk, connection);
      send(chunk);
    });
    from.on("error", () => {});
    from.on("close", () => {
      this.#sockets.delete(from);
      send(undefined);
    });
  }
}
