// A TCP relay on loopback that adds distance, limits the rate, counts bytes, and can be cut.
import { once } from "node:events";
import { connect, createServer } from "node:net";

/** A direction stops reading while this much is on its way. */
const MAX_IN_TRANSIT_BYTES = 16 << 20;
/** On a narrow link: what its buffers hold, and the size of what it passes on at once. */
const [BUFFER_BYTES, PACKET_BYTES] = [256 << 10, 4 << 10];

/** Not `performance.now`, which a test of the client's clocks may replace in this process. */
const nowMs = () => Number(process.hrtime.bigint()) / 1e6;

export class Relay {
  /** The round trip that it adds. */
  rttMs = 0;
  /** Each way, for all of its connections together. */
  bitsPerSecond = Infinity;
  /** Towards the target, and back. */
  bytes = { up: 0, down: 0 };
  /** While set, what is sent that way vanishes, and nothing closes. */
  swallow = { up: false, down: false };
  /** Sees each connection's bytes. @type {((direction: "up" | "down", chunk: Buffer, connection: object) => void) | undefined} */
  tap;
  port = 0;
  #cut = false;
  /** When each direction will have carried all that it was given. */
  #freeAtMs = { up: 0, down: 0 };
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
    this.#freeAtMs = { up: 0, down: 0 };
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
    const isFull = () => inTransit >= (this.bitsPerSecond < Infinity ? BUFFER_BYTES : MAX_IN_TRANSIT_BYTES);
    const deliver = () => {
      for (let next = queue[0]; next; next = queue[0]) {
        // Timers count whole milliseconds, and polling would take the processor from what is measured.
        const waitMs = Math.round(next.dueMs - nowMs());
        if (waitMs > 0) return void setTimeout(deliver, waitMs);
        queue.shift();
        const { chunk } = next;
        if (chunk) to.write(chunk, () => ((inTransit -= chunk.length), isFull() || from.resume()));
        else to.destroySoon();
      }
    };
    const send = (/** @type {Buffer | undefined} */ chunk) => {
      if (this.swallow[direction]) return;
      const bytes = chunk?.length ?? 0;
      inTransit += bytes;
      if (isFull()) from.pause();
      const sentMs = Math.max(this.#freeAtMs[direction], nowMs()) + (8000 * bytes) / this.bitsPerSecond;
      this.#freeAtMs[direction] = sentMs;
      if (queue.push({ dueMs: sentMs + this.rttMs / 2, chunk }) === 1) deliver();
    };
    this.#sockets.add(from);
    from.on("data", (/** @type {Buffer} */ chunk) => {
      this.bytes[direction] += chunk.length;
      this.tap?.(direction, chunk, connection);
      const step = this.bitsPerSecond < Infinity ? PACKET_BYTES : chunk.length;
      for (let at = 0; at < chunk.length; at += step) send(chunk.subarray(at, at + step));
    });
    from.on("error", () => {});
    from.on("close", () => {
      this.#sockets.delete(from);
      send(undefined);
    });
  }
}
